import json
import shutil

import mne
import msgspec
import numpy as np
import pytest

from dyadlink.analysis_online.trf.conditions import CONDITIONS
from dyadlink.analysis_online.trf.model import FittedTrf
from dyadlink.analysis_online.trf.warm_start import starting_weights
from dyadlink.config import Analysis, agreed_settings, differences, parse_session
from dyadlink.config.trf import WITH_WEIGHTS, TrfSettings
from dyadlink.errors import DyadlinkError
from dyadlink.results.trf_files import with_warm_start, write_trfs
from dyadlink.signals import Channel, Signal

CHANNELS = (
    Channel("Cz ä", "eeg", "volts", (0.0, 0.01, 0.09)),
    Channel("MEG 0113 with a long name", "grad", "tesla per metre", coil_type=3012),
    Channel("頭", "eeg", "volts"),
)
NAME = "Päivi/1"
BRAIN = Signal("brain", NAME)
LAGS_S = np.arange(1, 78) / 128
WEIGHTS = np.outer([1e-6, 1e-12, 0], np.hanning(27)[1:].tolist() + [0] * 51)
MEL_WEIGHTS = WEIGHTS[:, None] * np.arange(1, 17)[:, None]
FILE = "trf-Päivi%2F1-listening-ave.fif"
SESSION = """
session.name = "pilot"
sites.a = {{ public_key = "...", amplifiers.eeg = {{ driver = "simulated" }} }}
participants."{name}" = {{ site = "a", amplifier = "eeg" }}
[analysis.trf]
{keys}
"""


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    trfs = dict.fromkeys(CONDITIONS, FittedTrf(0 * WEIGHTS, LAGS_S, 0.0, np.full(3, np.nan), 0.0))
    trfs["listening"] = FittedTrf(WEIGHTS, LAGS_S, 2.0, np.array([0.2, 0.4, np.nan]), 60.0, 0.03)
    trfs["speaking"] = FittedTrf(WEIGHTS / 9, LAGS_S, 9.0, np.array([0.0, 0.1, np.nan]), 50.0, 0.04)
    trfs["listening-mel"] = FittedTrf(MEL_WEIGHTS, LAGS_S, 2.0, np.array([0.2, 0.4, np.nan]), 60.0)
    return folder, write_trfs(folder, {NAME: trfs}, {BRAIN: CHANNELS}, TrfSettings())


@pytest.fixture
def results(written, tmp_path):
    return shutil.copytree(written[0], tmp_path / "pilot-01" / "results")


def session(folder, keys="", start_from="pilot-01/results", name=NAME):
    text = SESSION.format(name=name, keys=f"start_from = '{start_from}'\n{keys}")
    return with_warm_start(parse_session(text, folder / "session.toml"))


def test_a_trf_opens_in_mne_with_its_lags_sensors_and_dead_channels(results):
    (evoked,) = mne.read_evokeds(results / FILE, verbose="error")
    assert evoked.times == pytest.approx(LAGS_S, abs=1e-7)
    np.testing.assert_allclose(evoked.data, WEIGHTS, rtol=1e-6)
    assert evoked.ch_names == [r"Cz \xe4", "MEG 0113 with a long name", r"\u982d"]
    assert evoked.get_channel_types() == ["eeg", "grad", "eeg"]
    assert evoked.info["chs"][0]["loc"][:3] == pytest.approx([0, 0.01, 0.09])
    assert evoked.info["bads"] == [r"\u982d"]
    assert json.loads(evoked.info["description"])["format_version"] == 1
    bands = mne.read_evokeds(results / FILE.replace("-ave", "-mel-ave"), verbose="error")
    assert bands[0].comment == "listening mel 177 Hz"
    np.testing.assert_allclose([band.data for band in bands], MEL_WEIGHTS.swapaxes(0, 1), rtol=1e-6)
    assert len(list(results.iterdir())) == 3


def test_the_summary_has_every_condition_and_the_contrast(written):
    summary = json.loads(json.dumps(written[1], allow_nan=False))
    scores = summary["trf"][NAME]
    assert scores["listening"] == pytest.approx(
        {"r": 0.3, "seconds": 60, "alpha": 2, "r_error": 0.03, "had_start": False}
    )
    assert (scores["silence"]["r"], scores["silence"]["seconds"]) == (None, 0)
    contrast = summary["suppression"][NAME]["envelope"]
    assert contrast == pytest.approx({"contrast": 0.25, "standard_error": 0.05})


@pytest.mark.parametrize("start_from", ["pilot-01/results", "pilot-01", r"pilot-01\results"])
def test_written_trfs_come_back_as_a_starting_point_in_any_order_of_channels(
    results, tmp_path, start_from
):
    settings = session(tmp_path, "mel = true", start_from).analysis.trf
    weights = starting_weights(settings, {BRAIN: CHANNELS[1::-1]})
    assert [key for _, key in weights] == ["listening", "speaking", "listening-mel"]
    np.testing.assert_allclose(weights[NAME, "listening"], WEIGHTS[1::-1], rtol=1e-6)
    mel = weights[NAME, "listening-mel"].reshape(2, 16, 77)
    np.testing.assert_allclose(mel, MEL_WEIGHTS[1::-1], rtol=1e-6)


def test_sites_agree_on_what_is_in_the_files_and_not_on_where_they_are(results, tmp_path):
    shutil.copytree(results, tmp_path / "copy")
    ours = agreed_settings(session(tmp_path))
    assert not differences(ours, agreed_settings(session(tmp_path, start_from="copy")))
    (tmp_path / "copy" / FILE).unlink()
    (difference,) = differences(ours, agreed_settings(session(tmp_path, start_from="copy")))
    assert "start_from" in difference
    assert len(difference) < 400


def test_recorded_settings_hold_the_starting_point_without_its_files(results, tmp_path):
    recorded = msgspec.json.encode(session(tmp_path).analysis.model_dump(context=WITH_WEIGHTS))
    shutil.rmtree(results)
    settings = Analysis.model_validate(msgspec.json.decode(recorded)).trf
    weights = starting_weights(settings, {BRAIN: CHANNELS})[NAME, "listening"]
    np.testing.assert_allclose(weights, WEIGHTS, rtol=1e-6)
    cut_short = TrfSettings(start_from={"packed": settings.start_from.packed[:-100]})
    with pytest.raises(DyadlinkError, match="are damaged, or of a later format"):
        starting_weights(cut_short, {BRAIN: CHANNELS})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"start_from": "pilot-02"}, "pilot-02, which is not there. Give the results folder"),
        ({"start_from": f"pilot-01/results/{FILE}"}, "which is a file. Give the results folder"),
        ({"name": "p2"}, "has no TRF of p2"),
        ({"keys": "band = [4, 8]"}, r"another band. Set analysis.trf.band = \[1, 8\]"),
        ({"keys": "length_s = 0.4"}, "other lags. Set analysis.trf.length_s = 0.602"),
        ({"keys": "mel = true\nlength_s = 1"}, "with mel = true the most is 0.75"),
        ({"keys": "band = 4"}, "Give two numbers"),
    ],
)
def test_settings_that_do_not_fit_are_named_with_their_remedy(results, tmp_path, changes, words):
    with pytest.raises(DyadlinkError, match=words):
        session(tmp_path, **changes)


@pytest.mark.parametrize("other", [Channel("Fz", "eeg", "volts"), Channel("頭", "mag", "tesla")])
def test_a_channel_that_the_earlier_run_lacked_is_named(results, tmp_path, other):
    with pytest.raises(DyadlinkError, match=f'the {other.type} channel "{other.name}", but'):
        starting_weights(session(tmp_path).analysis.trf, {BRAIN: (CHANNELS[0], other)})


def rewritten(change):
    def rewrite(path):
        (evoked,) = mne.read_evokeds(path, verbose="error")
        change(evoked)
        evoked.save(path, overwrite=True, verbose="error")

    return rewrite


def described(text):
    return rewritten(lambda evoked: evoked.info.update(description=text))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.write_bytes(b""), "is damaged"),
        (lambda path: path.write_text("channel,weight\n"), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-600]), "is damaged"),
        (described(None), "is no TRF that dyadlink wrote"),
        (
            lambda path: shutil.copy(str(path).replace("listening-ave", "speaking-ave"), path),
            "whole TRF for listening",
        ),
        (rewritten(lambda evoked: evoked.shift_time(0.1)), "has been changed"),
        (rewritten(lambda evoked: evoked.data.fill(np.nan)), "has been changed"),
    ],
)
def test_a_wrong_file_is_named_with_what_is_wrong(results, tmp_path, spoil, words):
    spoil(results / FILE)
    with pytest.raises(DyadlinkError, match=f"{FILE}, named by analysis.trf.start_from, .*{words}"):
        session(tmp_path)
