"""XDF files of other programs, with a planted truth and from real recorders."""

import gzip

import numpy as np
import pytest
import pyxdf

from dyadlink.errors import DyadlinkError
from dyadlink.hardware.registry import open_amplifier, remarks
from rig.lab_recorder import stream, write
from rig.sources import open_keys, session_of

START_S = 5000.0


def truth(times_s):
    """(samples, 2): a wave that a millisecond moves by a tenth of its height, and the time."""
    since_s = times_s - START_S
    return np.column_stack([np.sin(2 * np.pi * 17 * since_s), since_s])


def amplifier(number, true_s, sfreq, clock=lambda t: t, noise_s=0.0, **header):
    """`clock` turns the recorder's time into this source's."""
    noise = np.random.default_rng(number).normal(0, noise_s, len(true_s))
    probes_s = np.arange(true_s[0], true_s[-1], 5.0)
    offsets = zip(clock(probes_s), probes_s - clock(probes_s), strict=True)
    header |= {"channel_format": "double64"}
    return stream(
        number, f"s{number}", clock(true_s) + noise, truth(true_s), sfreq, offsets, **header
    )


def played(path, **keys):
    source = open_keys(driver="file", path=path, **keys)
    times_s = np.arange(source.n_samples) / source.layout.sfreq
    return source, times_s, source.read(0, source.n_samples)


def test_streams_of_other_clocks_rates_and_starts_keep_their_alignment_and_markers(tmp_path):
    events_s = START_S + np.array([3.2104, 20.5])
    path = write(
        tmp_path / "a.xdf",
        amplifier(1, START_S + np.arange(-100, 15_000) / 499.83, 500, noise_s=0.001),
        amplifier(2, START_S + np.arange(7500) / 250.4, 250, lambda t: t * 1.00005 - 4321),
        amplifier(3, START_S + np.arange(1000, 3000) / 100, 100, lambda t: t + 1e6),
        stream(4, "keys", events_s + 77, ["gö", "<stop>"], 0, [(START_S + 77, -77)]),
        stream(5, "codes", events_s[:1], np.array([[12]]), 0, [(START_S, 0)], type="Markers"),
    )
    for wanted, first_s in [("S1", 0), (2, 0), ("s3", 10)]:
        source, times_s, (wave, true_s) = played(path, stream=wanted)
        assert np.isnan(wave[times_s < first_s - 0.01]).all()
        inner = (times_s > first_s + 0.2) & (times_s < 29.5)
        assert abs(true_s - times_s)[inner].max() < 0.0002
        assert abs(wave - truth(START_S + true_s)[:, 0])[inner].max() < 1e-3
        markers = sorted((round(at / source.layout.sfreq, 4), text) for at, text in source.markers)
        assert markers == [(3.2104, "12"), (3.2104, "gö"), (20.5, "<stop>")]
        assert source.remarks == []


def test_a_short_loss_and_a_restarted_computer_are_gaps_and_nothing_is_smeared(tmp_path):
    true_s = START_S + np.arange(24_000) / 200
    true_s = true_s[(abs(true_s - 5010.0975) > 0.1) & (abs(true_s - 5069.9975) > 15)]
    rebooted = amplifier(1, true_s, 200, lambda t: np.where(t < 5060, t + 9e4, t - 5050), 0.0005)
    source, times_s, (_, seen_s) = played(write(tmp_path / "a.xdf", rebooted))
    edges = np.flatnonzero(np.diff(np.isnan(seen_s))) + 1
    assert times_s[edges] == pytest.approx([10, 10.2, 55, 85], abs=0.006)
    assert np.nanmax(abs(seen_s - times_s - np.nanmedian(seen_s - times_s))) < 0.001
    assert "2 breaks, the first at 10.0 s, with 30.2" in source.remarks[0]


@pytest.mark.parametrize("jump_s", [-100, 1e6])
def test_timestamps_that_jump_further_than_time_allows_are_reported_and_played_on(tmp_path, jump_s):
    true_s = START_S + np.arange(4000) / 200
    jumping = stream(1, "a", true_s + jump_s * (true_s >= 5010), truth(true_s), 200, [(5000, 0)])
    source, times_s, (_, seen_s) = played(write(tmp_path / "a.xdf", jumping))
    assert times_s[np.isnan(seen_s)].tolist() == [10]
    assert np.nanmax(abs(seen_s - times_s)) < 1e-4
    assert f"jump by {jump_s:+.1f} s at 10.0 s" in source.remarks[0]


@pytest.mark.parametrize(("chunk", "noise_s"), [(1, 0), (50, 0.002), (250, 0.001)])
def test_timestamps_that_are_counted_or_given_by_chunk_show_only_the_real_loss(
    tmp_path, chunk, noise_s
):
    true_s = START_S + np.delete(np.arange(20_250), range(10_000, 10_250)) / 500
    timestamps_s = true_s + np.random.default_rng(1).normal(0, noise_s, 20_000 // chunk).repeat(
        chunk
    )
    offsets = [(at_s, 3e-5 * (at_s - START_S)) for at_s in true_s[::2500]]
    path = write(tmp_path / "a.xdf", stream(1, "a", timestamps_s, truth(true_s), 500, offsets))
    _, times_s, (_, seen_s) = played(path)
    edges = np.flatnonzero(np.diff(np.isnan(seen_s[10:]))) + 11
    assert times_s[edges] == pytest.approx([20, 20.5], abs=0.006)
    assert np.ptp((seen_s * (1 + 3e-5) - times_s)[np.isfinite(seen_s)]) < 0.002


@pytest.mark.parametrize("stretch", [0, 1 / 50, 1000, -1])
def test_timestamps_unrelated_to_the_samples_are_reported_and_cost_no_sample(tmp_path, stretch):
    true_s = START_S + np.arange(300) / 100
    path = write(tmp_path / "a.xdf", stream(1, "a", true_s * stretch, truth(true_s), 100))
    source, _, values = played(path)
    np.testing.assert_allclose(values.T, truth(true_s), atol=1e-6)
    assert "make no sense" in source.remarks[0]


def test_a_header_beyond_the_limits_is_refused_before_its_samples_are_read(tmp_path):
    wide = stream(1, "a", [0], np.ones((1, 1)), 100, channel_count=10**9)
    with pytest.raises(DyadlinkError, match="limit of 1024 channels"):
        played(write(tmp_path / "a.xdf", wide))


def test_a_stream_whose_clock_was_never_measured_is_not_passed_off_as_aligned(tmp_path):
    true_s = START_S + np.arange(500) / 100
    unmeasured = stream(2, "s2", true_s + 1e9, truth(true_s), 100)
    source, times_s, _ = played(
        write(tmp_path / "a.xdf", amplifier(1, true_s, 100), unmeasured), stream=2
    )
    assert len(times_s) == 500
    assert ["not aligned" in source.remarks[0], "no measurement" in source.remarks[1]] == [True] * 2


def test_integers_are_scaled_and_trigger_codes_are_never_interpolated(tmp_path):
    codes = np.repeat([0, 2**24 + 1, 0, 5], 500)
    desc = (
        "<channel><label>Cz</label><unit>µV</unit></channel><channel><label>TRG</label></channel>"
    )
    values = np.column_stack([0 * codes + 40, codes])
    header = {"channel_format": "int32", "desc": f"<channels>{desc}</channels>"}
    path = write(tmp_path / "a.xdf", stream(1, "a", np.arange(2000) / 100.3, values, 100, **header))
    (tmp_path / "a.b.XDF.gz").write_bytes(gzip.compress(path.read_bytes()))
    _, _, (volts, levels) = played(tmp_path / "a.b.XDF.gz")
    np.testing.assert_allclose(volts, 40e-6)
    assert set(levels) == set(codes)


def test_a_file_cut_at_any_byte_gives_its_whole_chunks_or_one_sentence(tmp_path):
    true_s = START_S + np.arange(201) / 100
    whole = write(tmp_path / "a.xdf", amplifier(1, true_s, 100)).read_bytes()
    counts = set()
    for size in [*range(0, 400, 19), *range(len(whole) - 64, len(whole) + 1, 2)]:
        (tmp_path / "cut.xdf").write_bytes(whole[:size])
        try:
            _, times_s, data = played(tmp_path / "cut.xdf")
        except DyadlinkError:
            counts.add(0)
            continue
        np.testing.assert_allclose(data.T, truth(START_S + times_s), atol=1e-6)
        counts.add(len(times_s))
    assert counts == {0, 200, 201}


def test_a_timestamp_that_is_damaged_moves_no_sample(tmp_path):
    true_s = START_S + np.arange(300) / 100
    timestamps_s = true_s.copy()
    timestamps_s[[50, 120, 121]] = 1e300, np.nan, -1e200
    _, _, values = played(
        write(tmp_path / "a.xdf", stream(1, "a", timestamps_s, truth(true_s), 100))
    )
    np.testing.assert_allclose(values.T, truth(true_s), atol=1e-5)


def test_damage_in_the_middle_is_a_gap_and_is_reported(tmp_path):
    path = write(tmp_path / "a.xdf", amplifier(1, START_S + np.arange(1000) / 100, 100))
    whole = path.read_bytes()
    at = whole.index(b"\x83\xcb\xe4", len(whole) // 2) + 3
    path.write_bytes(whole[:at] + b"\x07" + whole[at + 1 :])
    source, times_s, (_, seen_s) = played(path)
    assert (np.isnan(seen_s).sum(), len(times_s)) == (100, 1000)
    assert "damaged" in source.remarks[0]


def test_two_amplifiers_from_one_file_give_its_markers_once(tmp_path):
    true_s = START_S + np.arange(100) / 100
    events = stream(3, "keys", [START_S], ["go"], 0)
    path = write(tmp_path / "a.xdf", *(amplifier(n, true_s, 100) for n in (1, 2)), events)
    session = session_of(**{f"p{n}": {"driver": "file", "path": path, "stream": n} for n in (1, 2)})
    assert [len(open_amplifier(session, "lab", name).markers) for name in ("p1", "p2")] == [1, 0]


def test_streams_of_one_name_are_offered_by_number(tmp_path):
    true_s = START_S + np.arange(100) / 100
    twins = [stream(n, "Muse", true_s, truth(true_s) * 0 + n, 100, hostname=n) for n in (7, 9)]
    sound = stream(3, "mic", true_s, truth(true_s), 48_000, type="Audio")
    path = write(tmp_path / "a.xdf", *twins, sound)
    with pytest.raises(DyadlinkError, match=r'2 streams .* = 9 \("Muse" from "9", .* = "mic"'):
        played(path, stream="Muse")
    assert played(path, stream=9)[2].mean() == pytest.approx(9)


@pytest.mark.parametrize(
    ("name", "wanted", "sentence"),
    [
        ("empty_streams", {}, 'holds no EEG or MEG.*"ctrl" .control, events.*1 Hz, empty'),
        ("empty_streams", {"stream": "ctrl"}, "no regular samples"),
        ("minimal", {"stream": "absent"}, 'no stream "absent".*"SendDataC" .EEG, 3 channels'),
        ("dyad-example-noise", {}, "2 streams.*HS1-EEG.*HS2-EEG.*Accelerometer"),
    ],
)
def test_a_real_file_with_no_clear_choice_lists_what_it_holds(data, name, wanted, sentence):
    with pytest.raises(DyadlinkError, match=sentence):
        played(data / "xdf" / f"{name}.xdf", **wanted)


def test_real_files_have_the_values_and_times_that_pyxdf_gives(data):
    path = data / "xdf" / "dyad-example-noise.xdf"
    (peer,), _ = pyxdf.load_xdf(path, select_streams=2)
    source, _, volts = played(path, stream="LSLOutletHS1-EEG")
    expected = peer["time_series"].T * 1e-6
    assert (source.layout.channels[0].name, remarks(source, "lab", "eeg")) == ("Ch1", [])
    assert abs(volts - expected).max() < 0.01 * abs(expected).max()

    path = data / "xdf" / "clock_resets.xdf"
    (events, peer), _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    source, times_s, (values, *_) = played(path)
    timestamps_s = peer["time_stamps"] - peer["time_stamps"][0]
    last = np.diff(timestamps_s).argmax()
    assert times_s[-1] == pytest.approx(timestamps_s[-1], abs=0.03)
    # Its sender had no crystal but a loop that slept, so the fit strays from its timestamps.
    is_off = (timestamps_s[last] + 0.05 < times_s) & (times_s < timestamps_s[last + 1] - 0.05)
    assert np.isnan(values[is_off]).all()
    assert np.isfinite(values).sum() == pytest.approx(len(timestamps_s), rel=0.01)
    markers_s = [at / source.layout.sfreq for at, _ in source.markers]
    assert markers_s == pytest.approx(events["time_stamps"] - peer["time_stamps"][0], abs=1e-6)
    assert 'units = "uV"' in remarks(source, "lab", "eeg")[-1]


@pytest.mark.parametrize("true_sfreq", [99.3, 100.7])
def test_codes_of_one_sample_all_survive_a_rate_that_is_not_the_declared_one(tmp_path, true_sfreq):
    codes = np.zeros(3000)
    codes[2:-3:3] = 1 + np.arange(999) % 200
    desc = "<channel><label>Cz</label></channel><channel><label>TRG</label></channel>"
    values = np.column_stack([0 * codes, codes])
    timestamps_s = np.arange(3000) / true_sfreq
    one = stream(1, "a", timestamps_s, values, 100, desc=f"<channels>{desc}</channels>")
    source, _, (_, levels) = played(write(tmp_path / "a.xdf", one))
    begun = np.flatnonzero(np.diff(levels) > 0) + 1
    assert levels[begun].tolist() == codes[codes > 0].tolist()
    np.testing.assert_allclose(begun / 100, timestamps_s[codes > 0], atol=0.01)
    singly = [source.read(at, at + 1)[1, 0] for at in range(400)]
    assert singly == levels[:400].tolist()


def test_mains_noise_stays_out_of_the_bands_when_the_rate_is_not_quite_nominal(tmp_path):
    true_s = START_S + np.arange(10_000) / 499.99
    mains = np.sin(2 * np.pi * 50 * (true_s - START_S))[:, None]
    path = write(tmp_path / "a.xdf", stream(1, "a", true_s, mains, 500, [(START_S, 0)]))
    _, _, (wave,) = played(path)
    spectrum = abs(np.fft.rfft(wave[1000:9000] * np.blackman(8000)))
    hz = np.fft.rfftfreq(8000, 1 / 500)
    assert spectrum[hz < 30].max() < 1e-7 * spectrum.max()
