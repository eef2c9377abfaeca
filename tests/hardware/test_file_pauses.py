"""A pause of known length is put back, and any other is named, in every format that marks one."""

import struct

import eeglabio.raw
import mffpy
import mne
import numpy as np
import pytest
from mffpy.bin_writer import BinWriter

from dyadlink.hardware.files.mne_file import MneFile
from rig import ctf
from rig import vendor_files as files
from rig.sources import open_keys
from rig.vendor_files import missing, played, ramp

# Of 9 s at 100 Hz, the samples that were recorded: there are pauses at 1 s and at 4.5 s.
KEPT = np.r_[0:100, 350:450, 800:900]
TRUTH = np.where(np.isin(np.arange(900), KEPT), ramp(900), np.nan)
STORED = ramp(900)[:, KEPT]
PAUSES = [(1.0, 2.5), (4.5, 3.5)]


def paused_brainvision(folder):
    markers = ["Stimulus,S  1,100,1,0", "New Segment,,101,1,0,20240101100003500000"]
    markers += ["New Segment,,201,1,0,20240101100008000000", "Comment,late,281,1,0"]
    return files.brainvision(folder, data=STORED, markers=markers)


def paused_edf(folder, suffix=".edf"):
    signals = [(name, "uV", 100, row) for name, row in zip(files.NAMES, STORED, strict=True)]
    records = [(0.25, (1.24, "S  1")), (3.75,), (8.25, (9.05, "late"))]
    return files.timed_edf(folder / f"a{suffix}", signals, records)


def paused_bdf(folder):
    return paused_edf(folder, ".bdf")


def cut_eeglab(folder):
    """The second cut is longer than what is left after it, which MNE's Raw shortens."""
    events = [("S  1", 100, 0), ("boundary", 100.5, 250), ("boundary", 200.5, 350)]
    return files.eeglab(folder / "a.set", STORED, [*events, ("late", 281, 0)], "a.fdt")


def cut_eeglabio(folder):
    texts = ["S  1", "boundary", "boundary", "late"]
    annotations = [texts, np.array([0.99, 0.995, 1.995, 2.8]), np.array([0, 2.5, 3.5, 0])]
    path = folder / "a.set"
    eeglabio.raw.export_set(path, STORED * 1e-6, 100, files.NAMES, annotations=annotations)
    return path


WITH_MARKERS = [paused_brainvision, paused_edf, paused_bdf, cut_eeglab, cut_eeglabio]


@pytest.mark.parametrize("write", WITH_MARKERS)
def test_samples_and_markers_after_a_pause_keep_their_true_times(tmp_path, write):
    source = MneFile(write(tmp_path))
    np.testing.assert_allclose(played(source), TRUTH, atol=1e-3)
    at = {text.split("/")[-1]: sample for sample, text in source.markers}
    assert (at["S  1"], at["late"]) == (99, 880)
    assert source.interpretation.pauses == PAUSES
    assert source.remarks == []
    for start in (820, 449, 120, 90):
        piece = 1e6 * MneFile(source._path).read(start, start + 70)
        np.testing.assert_allclose(piece, TRUTH[:, start : start + 70], atol=1e-3)


@pytest.mark.parametrize("write", WITH_MARKERS)
def test_a_raw_in_memory_has_its_pauses_put_back_even_if_it_was_cropped(tmp_path, write):
    raw = mne.io.read_raw(write(tmp_path), preload=True, verbose="error").crop(0.5).pick("Cz")
    raw.annotations.append(2.1, 0.2, "BAD_blink")
    source = MneFile(raw)
    np.testing.assert_allclose(played(source), TRUTH[1:, 50:], atol=1e-3)
    assert source.bad_spans_s == [pytest.approx((7.6, 7.8))]
    assert [at for at, text in source.markers if text.endswith("late")] == [830]
    assert raw.n_times == 250


def test_a_fif_file_made_of_a_cut_dataset_has_the_cut_put_back(tmp_path):
    raw = files.raw_array(ramp(300), mne.Annotations([0.995, 2.495], [0.5, 0.505], "boundary"))
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    # MNE ends every annotation with the data, so the second may have been longer.
    assert MneFile(tmp_path / "a_raw.fif").interpretation.pauses == [(1.0, 0.5), (3.0, None)]


def test_a_thousand_pauses_leave_no_error_to_add_up(tmp_path):
    starts_s = 0.0549 * np.arange(1, 1000)  # three samples, then a pause of 2.49
    markers = [
        f"New Segment,,{3 * number + 1},1,0,202401011000{round(at_s * 1e6):08}"
        for number, at_s in enumerate(starts_s, 1)
    ]
    source = MneFile(files.brainvision(tmp_path, data=ramp(3000), markers=markers))
    assert abs(np.array([at for at, _ in source.markers]) - 100 * starts_s).max() <= 0.5001


@pytest.mark.parametrize(
    ("date", "cause"),
    [
        ("", "unknown length"),
        ("00000000000000000000", "unknown length"),
        ("20240101090008000000", "steps back by 3,593 s"),
        ("20240101100000000000", "steps back by 1 s"),
        ("20240104100001000000", "72.0 hours"),
    ],
)
def test_a_pause_of_no_or_an_absurd_length_is_named_and_not_filled(tmp_path, date, cause):
    source = MneFile(files.brainvision(tmp_path, markers=[f"New Segment,,101,1,0,{date}"]))
    assert (source.n_samples, missing(source)) == (300, [100])
    assert source.interpretation.pauses == [(1.0, None)]
    assert cause in source.remarks[0]


def test_a_segment_that_follows_at_once_is_no_pause(tmp_path):
    markers = ["New Segment,,101,1,0,20240101100001000000"]
    source = MneFile(files.brainvision(tmp_path, markers=markers))
    assert (source.n_samples, missing(source), source.remarks) == (300, [], [])


def test_lost_samples_are_put_back_by_their_count_and_not_by_the_date(tmp_path):
    markers = ["New Segment,LostSamples: 3,101,1,0,20240101100001080000"]
    assert missing(MneFile(files.brainvision(tmp_path, markers=markers))) == [100, 101, 102]


def test_a_trigger_channel_keeps_its_code_through_a_pause(tmp_path):
    data = np.array([np.ones(300), np.full(300, 255)])
    markers = ["New Segment,,101,1,0,20240101100002000000"]
    path = files.brainvision(tmp_path, data=data, markers=markers)
    source = open_keys(driver="file", path=path, triggers="Cz")
    np.testing.assert_allclose(source.read(0, 400)[1], 255, rtol=1e-6)
    assert missing(source) == list(range(100, 200))


def test_the_marker_of_a_pause_that_an_export_has_filled_is_no_second_pause():
    annotations = mne.Annotations([1, 1.5], [0.5, 0], ["BAD_gap", "New Segment/"])
    source = MneFile(files.raw_array(ramp(300), annotations))
    assert (source.interpretation.pauses, source.remarks) == ([(1.0, 0.5)], [])


def test_two_raws_that_mne_joined_have_a_pause_of_unknown_length():
    source = MneFile(mne.concatenate_raws([files.raw_array(ramp(120)), files.raw_array(ramp(80))]))
    assert (source.interpretation.pauses, missing(source)) == ([(1.2, None)], [120])


@pytest.mark.parametrize(
    "events",
    [
        [("boundary", 100.5, np.nan)],
        [("boundary", 101, 1)],
        [("boundary", 100.5, 40), ("boundary", 100.5, np.nan)],
        [(-99, 100.5, 0)],
    ],
)
def test_a_join_of_eeglab_datasets_is_of_unknown_length(tmp_path, events):
    source = MneFile(files.eeglab(tmp_path / "a.set", ramp(300), events))
    assert (source.interpretation.pauses, missing(source)) == ([(1.0, None)], [100])


def test_a_start_that_was_cut_off_is_named_and_not_put_back(tmp_path):
    events = [("boundary", 0.5, 1200), ("boundary", 300.5, 70)]
    source = MneFile(files.eeglab(tmp_path / "a.set", ramp(300), events))
    assert (source.n_samples, missing(source)) == (300, [])
    assert "12.0 s cut from its start" in source.remarks[0]


def three_records(folder, records, kind="D"):
    signals = [("Cz", "uV", 100, np.arange(300))]
    return MneFile(files.timed_edf(folder / "a.edf", signals, records, kind))


@pytest.mark.parametrize("time_s", [0.5, 90_000])
def test_edf_annotations_stay_with_their_samples_after_an_absurd_pause(tmp_path, time_s):
    source = three_records(tmp_path, [(0,), (1,), (time_s, (time_s + 0.25, "go"))])
    assert (source.interpretation.pauses, source.markers) == ([(2.0, None)], [(225, "go")])


def test_an_edf_annotation_in_a_pause_lies_in_the_gap_and_one_past_the_end_is_named(tmp_path):
    source = three_records(tmp_path, [(0,), (1,), (5, (3.5, "break"), (70, "lost"))])
    assert source.markers == [(350, "break")]
    assert "1 annotation outside" in source.remarks[0]


def test_record_times_that_were_rounded_are_no_pauses(tmp_path):
    assert three_records(tmp_path, [(0,), (0.999,), (2,)]).interpretation.pauses == []


def test_an_edf_file_that_contradicts_itself_on_pauses_says_so(tmp_path):
    assert "jump, first at 2.0 s" in three_records(tmp_path, [(0,), (1,), (5,)], "C").remarks[0]
    assert "does not say when" in three_records(tmp_path, [(0,), ("",), (5,)]).remarks[0]


@pytest.mark.parametrize(
    ("after", "pauses"),
    [(0x9D0000, [(2.0, None)]), (0x8C0005, []), (0x230000, [])],
    ids=["a new epoch", "a code, with CMS out of range", "another writer's scaled code"],
)
def test_a_new_epoch_in_biosemis_status_is_a_pause(tmp_path, after, pauses):
    status = np.full(300, 0x9C0000)
    status[:100] = 0x9D0000
    status[200:250] = after
    status = np.where(status >= 2**23, status - 2**24, status)
    signals = [("Cz", "uV", 100, np.arange(300)), ("Status", "", 100, status)]
    assert MneFile(files.edf(tmp_path / "a.bdf", signals)).interpretation.pauses == pauses


def test_a_new_segment_in_a_gdf_file_is_a_pause(tmp_path):
    signals = [("Cz", 4275, 100, np.arange(300))]
    path = files.gdf(tmp_path / "a.gdf", signals, [(0, 0x7FFE), (50, 769), (130, 0x7FFE)])
    assert MneFile(path).interpretation.pauses == [(1.3, None)]


def test_a_discontinuity_in_a_neuroscan_file_is_a_pause(tmp_path):
    events = [(50, 7, 0), (130, 0, 0xE0), (300, 0, 0xE0)]
    source = MneFile(files.neuroscan(tmp_path / "a.cnt", ramp(300), events))
    assert source.interpretation.pauses == [(1.3, None)]


def test_a_new_epoch_in_egis_simple_binary_is_a_pause(tmp_path):
    source = MneFile(files.egi(tmp_path / "a.raw", ramp(300), epochs=[0, 130]))
    assert source.interpretation.pauses == [(1.3, None)]


def test_a_check_of_impedances_is_a_pause_only_within_an_ant_recording():
    raw = files.raw_array(ramp(300), mne.Annotations([0, 1.3, 2.99], 0, "impedance"))
    assert MneFile(raw).interpretation.pauses == []
    raw.__class__ = type("RawANT", (mne.io.RawArray,), {})  # nothing here writes ANT's events
    assert MneFile(raw).interpretation.pauses == [(1.3, None)]


@pytest.mark.parametrize("text", ["BAD_disconnection", "Comment/EDGE boundary"])
def test_a_pause_that_a_conversion_kept_as_an_annotation_is_named(text):
    source = MneFile(files.raw_array(ramp(300), mne.Annotations([1.3], [0], text)))
    assert source.interpretation.pauses == [(1.3, None)]


def paused_blackrock(folder):
    packets = [(first, ramp(100, first)) for first in (0, 350, 800)]
    return files.blackrock(folder / "a.ns2", packets)


def paused_persyst(folder):
    return files.persyst(folder / "a.lay", STORED, "0=36000\n100=36003.5\n200=36008")


def paused_mff(folder):
    samples = BinWriter(100)
    for first, pause_us in [(0, None), (350, 2_500_000), (800, 3_500_000)]:
        samples.add_block(np.tile(ramp(100, first), (17, 1))[:33].astype("f4"), pause_us)
    writer = mffpy.Writer(str(folder / "a.mff"))
    writer.addxml("fileInfo", recordTime=files.START)
    writer.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    writer.addbin(samples)
    writer.write()
    return folder / "a.mff"


def paused_fif(folder):
    skips = mne.Annotations(*zip(*PAUSES, strict=True), "BAD_ACQ_SKIP")
    raw = files.raw_array(ramp(900), skips)
    raw.save(folder / "a_raw.fif", buffer_size_sec=0.5, verbose="error")
    return folder / "a_raw.fif"


@pytest.mark.parametrize("write", [paused_blackrock, paused_persyst, paused_mff, paused_fif])
def test_the_gap_is_exactly_the_samples_that_were_not_recorded(tmp_path, write):
    source = MneFile(write(tmp_path))
    np.testing.assert_allclose(played(source)[:2], TRUTH, atol=1e-3)
    assert source.interpretation.pauses == PAUSES


@pytest.mark.parametrize(
    ("second_clock", "n_before_trigger", "pauses"),
    [(601, 0, []), (1801, 120, [(0.5, 1.0)]), (1, 120, [(0.5, None)]), (1, 0, [])],
)
def test_ctf_trials_lie_where_the_system_clock_says(
    tmp_path, second_clock, n_before_trigger, pauses
):
    path, counts = ctf.write_dataset(tmp_path)
    counts[0] = second_clock + np.arange(600)
    with open(path / "run.meg4", "ab") as file:
        file.write(counts.astype(">i4").tobytes())
    header = bytearray(ctf.res4())
    struct.pack_into(">h2xi", header, 1312, 2, n_before_trigger)
    (path / "run.res4").write_bytes(header)
    assert MneFile(path).interpretation.pauses == pauses
