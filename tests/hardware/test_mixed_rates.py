"""EDF, BDF and GDF files whose channels differ in rate, and their units."""

import mne
import numpy as np
import pytest

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.files import mne_file
from dyadlink.hardware.files.mne_file import MneFile
from rig import vendor_files as files
from rig.sources import open_keys

SECONDS = 6


def eeg(rate):
    """In microvolts: alpha on the offset and drift of a DC amplifier."""
    times_s = np.arange(SECONDS * rate) / rate
    return 400 + 60 * times_s + 100 * np.sin(2 * np.pi * 10 * times_s)


def pulses(rate, *samples):
    codes = np.zeros(SECONDS * rate)
    codes[list(samples)] = 5
    return codes


def write(folder, suffix, *others, **options):
    signals = [("Cz", "uV", 100, eeg(100)), *others]
    if suffix != ".gdf":
        return files.edf(folder / f"a{suffix}", signals, **options)
    coded = [(name, 4275 if unit else 512, rate, row.round()) for name, unit, rate, row in signals]
    return files.gdf(folder / "a.gdf", coded, **options)


@pytest.mark.parametrize("suffix", [".edf", ".bdf", ".gdf"])
@pytest.mark.parametrize("rate", [250, 1600])
def test_slower_eeg_is_true_at_every_seam_between_reads(tmp_path, monkeypatch, suffix, rate):
    monkeypatch.setattr(mne_file, "READ_AHEAD_VALUES", 0)
    source = MneFile(write(tmp_path, suffix, ("Audio", "uV", rate, eeg(rate))))
    assert (source.layout.sfreq, source.n_samples) == (rate, SECONDS * rate)
    starts = range(0, source.n_samples, 777)
    pieces = np.hstack([source.read(at, min(at + 777, source.n_samples)) for at in starts])
    errors = abs(1e6 * pieces - eeg(rate))
    assert errors[:, : -rate // 4].max() < 1
    assert errors.max() < 30
    assert f"(100 and {rate} Hz)" in source.remarks[0]


@pytest.mark.parametrize("suffix", [".edf", ".bdf"])
def test_a_faster_trigger_channel_does_not_stretch_the_recording(tmp_path, suffix):
    trigger = ("Trigger", "", 200, pulses(200, 301, 1000))
    path = write(tmp_path, suffix, trigger, annotations=[(4.5, None, "go")])
    in_memory = [mne.io.read_raw(path, preload=one, verbose="error") for one in (False, True)]
    for source in map(MneFile, [path, *in_memory]):
        assert source.n_samples / source.layout.sfreq == SECONDS
        assert source.info["sfreq"] == 200
        data = source.read(0, 1200)
        assert abs(1e6 * data[0] - eeg(200))[200:1000].max() < 2
        assert np.flatnonzero(data[1]).tolist() == [301, 1000]
        assert source.markers == [(900, "go")]
    with pytest.raises(DyadlinkError, match="trigger channel is faster"):
        MneFile(in_memory[1].resample(50, verbose="error"))


def test_a_gdf_file_keeps_short_pulses_and_the_times_of_its_events(tmp_path):
    trigger = ("Trigger", "", 400, pulses(400, 603))
    source = MneFile(write(tmp_path, ".gdf", trigger, events=[(1800, 769)], event_rate=400))
    assert source.n_samples / source.layout.sfreq == SECONDS
    assert np.flatnonzero(source.read(0, 600)[1]).tolist() == [150]
    assert source.markers == [(450, "769")]
    assert len(source.remarks) == 1


def test_a_slower_channel_of_codes_is_held_and_not_interpolated(tmp_path):
    path = write(tmp_path, ".edf", ("Port", "", 25, pulses(25, 30)))
    codes = open_keys(driver="file", path=path, triggers="Port").read(0, 600)[1]
    assert codes.tolist() == [5 * (120 <= sample < 124) for sample in range(600)]


def test_the_step_at_a_pause_does_not_ring_into_slower_eeg(tmp_path):
    signals = [("Cz", "uV", 100, np.repeat([500, -500], 100)), ("Audio", "uV", 400, np.zeros(800))]
    source = MneFile(files.timed_edf(tmp_path / "a.edf", signals, [(0,), (2,)]))
    np.testing.assert_allclose(files.played(source)[0], np.repeat([500, np.nan, -500], 400), 1e-5)


@pytest.mark.parametrize(
    ("unit", "volts"),
    [("uv", 1e-6), ("UV", 1e-6), ("µV", 1e-6), ("microV", 1e-6), ("nV", 1e-9), ("Volts", 1)],
)
def test_an_edf_unit_is_read_however_it_is_spelt(tmp_path, unit, volts):
    path = files.timed_edf(tmp_path / "a.edf", [("Cz", "########", 100, [7] * 100)], [(0,)], "C")
    path.write_bytes(path.read_bytes().replace(b"########", unit.encode().ljust(8)))
    source = MneFile(path)
    assert source.layout.channels[0].unit == "volts"
    assert source.read(0, 1)[0, 0] == pytest.approx(7 * volts)
    assert open_keys(driver="file", path=path, units="mV").read(0, 1)[0, 0] == pytest.approx(7e-3)


def test_a_gdf_unit_is_read_by_its_code_or_is_unknown(tmp_path):
    codes = {"Fz": 4276, "Cz": 4256, "Pz": 0}
    signals = [(name, code, 100, [7] * 100) for name, code in codes.items()]
    source = MneFile(files.gdf(tmp_path / "a.gdf", signals))
    assert [channel.unit for channel in source.layout.channels] == ["volts", "volts", "unknown"]
    np.testing.assert_allclose(source.read(0, 1)[:2, 0], [7e-9, 7], rtol=1e-6)


@pytest.mark.parametrize("suffix", [".edf", ".bdf", ".gdf"])
def test_audio_above_the_limit_is_named_and_the_rest_is_read(tmp_path, suffix):
    source = open_keys(
        driver="file", path=write(tmp_path, suffix, ("Mic", "uV", 22050, eeg(22050)))
    )
    assert [channel.name for channel in source.layout.channels] == ["Cz"]
    np.testing.assert_allclose(files.played(source)[0], eeg(100), atol=0.51)
    (remark,) = source.remarks
    assert '"Mic"' in remark


@pytest.mark.parametrize(
    "change",
    [
        lambda raw: raw.set_eeg_reference(projection=True).apply_proj(),
        lambda raw: mne.concatenate_raws([raw, raw.copy()]),
    ],
    ids=["projected", "joined"],
)
def test_a_changed_raw_keeps_its_change_and_gets_no_seams(tmp_path, monkeypatch, change):
    monkeypatch.setattr(mne_file, "READ_AHEAD_VALUES", 0)
    path = write(tmp_path, ".edf", ("Pz", "uV", 400, eeg(400) / 2))
    with mne.use_log_level("error"):
        raw = change(mne.io.read_raw(path))
        whole = raw.copy().load_data().get_data(stop=800)
    source = MneFile(raw)
    np.testing.assert_allclose(np.hstack([source.read(0, 333), source.read(333, 800)]), whole, 1e-5)
    assert not raw.preload
