"""References, projectors and ICA against MNE, and the settings and files that ask for them."""

import mne
import numpy as np
import pytest

from dyadlink.acquisition.spatial_files import open_site_grid
from dyadlink.config import parse_session
from dyadlink.config.cleaning import Cleaning
from dyadlink.errors import DyadlinkError
from dyadlink.notices import Code, Notices
from dyadlink.signals import Block, Layout
from tests.analysis_online.preprocessing.cleaning import (
    SFREQ,
    cap,
    clean_raw,
    error,
    noise,
    seconds_lost,
)


@pytest.fixture(scope="module")
def blinking(data):
    """A minute of real EEG with blinks."""
    raw = mne.io.read_raw(data / "vendor/test_raw.set", verbose="error")
    return raw.crop(0, 60).load_data(verbose="error").filter(1, None, verbose="error")


def referenced(raw, reference):
    if reference == "none":
        return raw.copy()
    return raw.copy().set_eeg_reference(reference, verbose="error")


def fit_ica(raw, path, **options):
    """Saves an ICA without its component that is strongest in the first, frontal channel."""
    ica = mne.preprocessing.ICA(10, rng=1, fit_params={"tol": 0.01}, verbose="error", **options)
    ica.fit(raw, decim=3, verbose="error")
    ica.exclude = [int(abs(ica.get_components()[0]).argmax())]
    ica.save(path, verbose="error")
    return ica


@pytest.mark.parametrize("reference", ["average", ["EEG 010", "EEG 014"]])
def test_a_reference_is_mnes_also_with_a_bad_channel(blinking, reference):
    raw = blinking.copy().crop(0, 5)
    ours = clean_raw(raw, reference=reference, bad_channels="eeg 003")
    raw.info["bads"] = ["EEG 003"]
    assert error(ours, clean_raw(referenced(raw, reference))) < 1e-5


@pytest.mark.parametrize("dies", [False, True])
def test_projectors_are_mnes_on_real_meg_also_when_a_sensor_dies(data, tmp_path, dies):
    path = data / "vendor/141027_cropped_90Hz_raw.fif"
    raw = mne.io.read_raw(path, verbose="error").pick("meg").load_data(verbose="error")
    projectors = mne.compute_proj_raw(raw, stop=2, n_grad=2, n_mag=3, verbose="error")
    mne.write_proj(tmp_path / "room-proj.fif", projectors, verbose="error")
    live = raw.copy().rename_channels(lambda name: f"meg {name[3:].strip()}")
    if dies:
        live[2] = 0
        raw.info["bads"] = [raw.ch_names[2]]
    ours = clean_raw(live, projectors=tmp_path / "room-proj.fif")
    theirs = clean_raw(raw.copy().add_proj(projectors, verbose="error").apply_proj(verbose="error"))
    assert error(clean_raw(raw), theirs) > 0.5
    dead = [2] if dies else []
    assert error(np.delete(ours, dead, axis=0), theirs) < 1e-4
    assert np.isnan(ours).any(axis=1).sum() == dies


@pytest.mark.parametrize(
    ("fitted_on", "wanted"),
    [
        ("none", "none"),
        ("none", "average"),
        ("average", "average"),
        (["EEG 010", "EEG 014"], ["EEG 010", "EEG 014"]),
    ],
)
def test_an_ica_is_mnes_before_or_after_the_reference(blinking, tmp_path, fitted_on, wanted):
    ica = fit_ica(referenced(blinking, fitted_on), tmp_path / "p1-ica.fif")
    raw = blinking.copy().crop(0, 10).reorder_channels(blinking.ch_names[::-1])
    ours = clean_raw(raw, reference=wanted, ica=tmp_path / "p1-ica.fif")[::-1]
    applied = ica.apply(referenced(blinking.copy().crop(0, 10), fitted_on), verbose="error")
    assert error(ours, clean_raw(referenced(applied, wanted))) < 1e-5


@pytest.mark.parametrize("reference", ["none", "average"])
def test_an_ica_goes_on_removing_huge_blinks_beside_a_wild_channel(blinking, tmp_path, reference):
    raw = blinking.copy()
    rng = np.random.default_rng(5)
    blinks = np.maximum(np.sin(2 * np.pi * raw.times / 3), 0) ** 40
    raw[:] = raw.get_data() + 1e-3 * np.outer(0.7 ** np.arange(32), blinks)
    fit_ica(referenced(raw, reference), tmp_path / "p1-ica.fif")
    settings = {"reference": reference, "artifact_ratio": 8}
    assert seconds_lost(clean_raw(raw, **settings))[0] > 5
    expected = clean_raw(raw, ica=tmp_path / "p1-ica.fif", **settings)
    raw[3, 1280:] = rng.normal(size=raw.n_times - 1280)
    grid = clean_raw(raw, ica=tmp_path / "p1-ica.fif", **settings)
    assert np.isnan(grid[3, 1280:]).all()
    grid = np.delete(grid, 3, axis=0)
    expected = np.delete(expected, 3, axis=0)
    assert seconds_lost(grid).max() < 1
    assert error(np.diff(grid), np.diff(expected)) < 0.3


@pytest.mark.parametrize("is_whitened", [False, True])
@pytest.mark.filterwarnings("ignore:FastICA did not converge")
def test_an_ica_of_real_meg_is_mnes_and_stays_near_it_without_three_sensors(
    data, tmp_path, is_whitened
):
    raw = mne.io.read_raw(data / "vendor/141027_cropped_90Hz_raw.fif", verbose="error")
    raw.pick("meg").load_data(verbose="error").filter(1, None, verbose="error")
    noise_cov = mne.make_ad_hoc_cov(raw.info, verbose="error") if is_whitened else None
    # So short a recording gives FastICA no point to settle on, and where it wanders depends on the
    # processor's rounding. A few steps give the same filter everywhere.
    ica = fit_ica(raw, tmp_path / "p1-ica.fif", noise_cov=noise_cov, max_iter=5)
    theirs = clean_raw(ica.apply(raw.copy(), verbose="error"))
    assert error(clean_raw(raw, ica=tmp_path / "p1-ica.fif"), theirs) < 1e-4
    raw[[2, 40, 41]] = 0
    ours = clean_raw(raw, ica=tmp_path / "p1-ica.fif")
    assert error(*(np.delete(grid, [2, 40, 41], axis=0) for grid in (ours, theirs))) < 0.3


@pytest.fixture(scope="module")
def files(blinking, tmp_path_factory):
    folder = tmp_path_factory.mktemp("filters")
    raw = referenced(blinking, "average").rename_channels(lambda name: f"E{int(name[3:])}")
    ica = fit_ica(raw.copy().drop_channels("E31"), folder / "p1-ica.fif")
    ica.exclude = []
    ica.save(folder / "idle-ica.fif", verbose="error")
    projectors = mne.compute_proj_raw(raw, n_eeg=1, verbose="error")
    mne.write_proj(folder / "p1-proj.fif", projectors, verbose="error")
    (folder / "notes.txt").write_text("blinks: 0 and 3")
    (folder / "cut-ica.fif").write_bytes((folder / "p1-ica.fif").read_bytes()[:3000])
    return folder


def site_grid(folder, lines, channels, notices=None):
    text = f"""
        session.name = "s"
        sites.lab.amplifiers.eeg = {{ driver = "lsl", name = "EEG" }}
        [participants.p1]
        site = "lab"
        amplifier = "eeg"
        {lines}"""
    session = parse_session(text, folder / "session.toml")
    return open_site_grid(session, "lab", {"eeg": Layout(SFREQ, channels)}, [], notices)


SHARED = 'channels = ["E0", "E1"]\n{}\n[participants.p2]\nsite = "lab"\namplifier = "eeg"\n'
SHARED += 'channels = ["E2", "E3"]'


@pytest.mark.parametrize(
    ("lines", "channels", "words"),
    [
        ('cleaning.reference = "E33"', cap(32), 'reference has "E33", which is no channel'),
        ('cleaning.reference = "average"', cap(32, "mag"), "is for EEG, but there is no EEG"),
        ('cleaning.reference = "E1"', cap(32, "mag"), '"E1" is a mag channel'),
        ("cleaning.reference = 3", cap(2), 'reference is 3. Give "none", "average"'),
        ('cleaning = { reference = "E1", bad_channels = "E1" }', cap(3), "E1 is marked as bad"),
        ('cleaning.bad_channels = ["E0", "E1"]', cap(2), "No channel is left"),
        ("cleaning.line_hz = 55", cap(2), "line_hz is 55. Give 50, 60"),
        ("cleaning.artifact_ratio = 100e-6", cap(2), "not in volts"),
        ('cleaning.ica = "absent-ica.fif"', cap(32), "There is no file"),
        ('cleaning.ica = "p1-proj.fif"', cap(32), "MNE cannot read an ICA"),
        ('cleaning.ica = "cut-ica.fif"', cap(32), "MNE cannot read an ICA"),
        ('cleaning.ica = "idle-ica.fif"', cap(32), "excludes no component"),
        ('cleaning.ica = "p1-ica.fif"', cap(29), "needs E29 and E30, which the amplifier does not"),
        ('cleaning.ica = "p1-ica.fif"', cap(32, "grad"), '"E0" as a eeg channel'),
        ('cleaning.projectors = "notes.txt"', cap(32), "MNE cannot read projectors"),
        ('cleaning.projectors = "p1-ica.fif"', cap(32), "holds no projector"),
        ('cleaning.projectors = "p1-proj.fif"', cap(8), "E13 and 18 more, which the amplifier"),
        ('channels = "E39"\ncleaning.projectors = "p1-proj.fif"', cap(40), "none of which is"),
        (SHARED.format('cleaning.reference = "E2"'), cap(32), "mix in E2 of another participant"),
        (SHARED.format('cleaning.ica = "p1-ica.fif"'), cap(32), "mix in E2 and E3 of another"),
    ],
)
def test_settings_that_do_not_fit_the_amplifier_are_refused(files, lines, channels, words):
    with pytest.raises(DyadlinkError, match="p1") as raised:
        site_grid(files, lines, channels)
    assert words in str(raised.value)


def test_settings_are_read_as_people_type_them():
    typed = Cleaning(reference=[" Average"], line_hz="60", artifact_ratio="6.5", ica="Off")
    assert typed == Cleaning(reference="average", line_hz=60, artifact_ratio=6.5)


def test_an_ica_that_fits_only_in_part_is_remarked_on(files):
    notices = Notices()
    site_grid(files, 'cleaning.ica = "p1-ica.fif"', cap(32), notices)
    untouched, reference = notices.drain()
    assert untouched.code is reference.code is Code.CLEANING_REMARK
    assert "E31" in untouched.message
    assert "reference" in reference.message


def test_a_few_channels_get_the_filter_that_all_of_them_would(files):
    block = Block(noise(2, 32), np.arange(2 * SFREQ) / SFREQ)
    key = 'cleaning.ica = "p1-ica.fif"'
    (every,) = site_grid(files, key, cap(32)).push_brain("eeg", block)
    (few,) = site_grid(files, f'{key}\nchannels = ["E9", "E2"]', cap(32)).push_brain("eeg", block)
    assert error(few.data, every.data[[9, 2]]) < 1e-5
