"""The assessors on real EEG, MEG and speech: healthy, and with faults planted at known times."""

import functools
import tracemalloc

import mne
import numpy as np
import pytest
import soundfile

from dyadlink.assessment import stretch_log
from dyadlink.assessment.brain import BrainAssessor
from dyadlink.assessment.duplicates import DuplicateFinder
from dyadlink.assessment.quality import (
    BadStretch,
    OperatorMark,
    Reason,
    SignalFault,
    SignalKind,
    SignalQuality,
)
from dyadlink.assessment.sound import SoundAssessor
from dyadlink.signals import Channel, channels_of

SECONDS = 30
SFREQ = 1000
TIMES_S = np.arange(SECONDS * SFREQ) / SFREQ
VOICE_SFREQ = 16_000


@functools.cache
def read(path, seconds):
    options = {"allow_maxshield": "yes"} if path.suffix == ".fif" else {}
    raw = mne.io.read_raw(path, verbose="error", **options)
    sfreq = raw.info["sfreq"]
    return channels_of(raw.info), raw.get_data(stop=min(raw.n_times, round(seconds * sfreq))), sfreq


class Cap:
    """Half a minute of real EEG to spoil. `cap["O2", 8, 20]` is that channel from 8 to 20 s."""

    def __init__(self, data, person=1):
        self.channels, samples, _ = read(data / f"strangers/eyes-closed-{person}.edf", SECONDS)
        self.samples = samples - samples.mean(axis=1, keepdims=True)
        self.names = [channel.name for channel in self.channels]

    def _index(self, key):
        name, start_s, stop_s = key
        rows = self.names.index(name) if name else slice(None)
        return rows, slice(round(start_s * SFREQ), round(stop_s * SFREQ))

    def __getitem__(self, key):
        return self.samples[self._index(key)]

    def __setitem__(self, key, value):
        self.samples[self._index(key)] = value

    def assess(self, chunk=4000):
        return run(BrainAssessor("p1", self.channels, SFREQ), self.samples, SFREQ, chunk)


def run(assessor, samples, sfreq, chunk=4000):
    for first in range(0, samples.shape[-1], chunk):
        assessor.push(samples[..., first : first + chunk], first / sfreq)
    assessor.finish()
    return assessor.quality(samples.shape[-1] / sfreq)


def found(quality):
    """Every stretch, as (channel, reason, start, stop). The whole signal has no channel."""
    own = [("", quality.stretches), *((one.name, one.stretches) for one in quality.channels)]
    return [
        (name, stretch.reason, round(stretch.start_s, 2), round(stretch.stop_s, 2))
        for name, stretches in own
        for stretch in stretches
    ]


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def rail(samples):
    return (1000 * mne.filter.filter_data(samples, SFREQ, 3, None, verbose=False)).clip(-3e-3, 3e-3)


def hum(seconds, hz=50):
    return 400e-6 * np.sin(2 * np.pi * hz * TIMES_S[: seconds * SFREQ])


@pytest.mark.parametrize(
    "name",
    [
        "strangers/eyes-closed-1.edf",
        "strangers/eyes-closed-2.edf",
        *(f"story/listener-{number}_raw.fif" for number in (1, 2, 5)),
        "vendor/test.sqd",
        "vendor/test_raw.set",
        "vendor/test_elekta_3ch_raw.fif",
        "vendor/141027_cropped_90Hz_raw.fif",
        "vendor/sample_audvis_trunc_raw_sss.fif",
    ],
)
def test_real_eeg_and_meg_are_usable_throughout(data, name):
    channels, samples, sfreq = read(data / name, 120)
    quality = run(BrainAssessor("p1", channels, sfreq), samples, sfreq)
    assert found(quality) == []
    assert quality.usable_s == samples.shape[1] / sfreq


def test_a_real_amplifiers_test_signal_is_uniform(data):
    """This file has a square wave of 50 microvolts in every channel."""
    channels, samples, sfreq = read(data / "vendor/test.vhdr", 120)
    quality = run(BrainAssessor("p1", channels, sfreq), samples, sfreq)
    assert found(quality) == [("", Reason.UNIFORM, 0, 7.9)]


def test_blinks_offsets_drift_a_movement_a_reference_and_an_ecg_are_no_faults(data):
    cap = Cap(data)
    blinks = np.tile(np.append(np.hanning(300), np.zeros(450)), 40)
    for name, size in {"Fp1": 300e-6, "Fp2": 280e-6, "F7": 90e-6, "F8": 80e-6}.items():
        cap[name, 0, 30] += size * blinks
    cap.samples += 0.03 * noise(len(cap.names), 1) + 20e-6 * TIMES_S
    cap["", 10, 13] += 300e-6 * noise(len(cap.names), 3000)
    cap["Cz", 0, 30] = 0
    cap["O1", 0, 30] = 2e-3 * np.roll(blinks, 300)
    cap.channels = [Channel("ECG", "eeg", "volts") if c.name == "O1" else c for c in cap.channels]
    assert found(cap.assess()) == []


BRAIN_FAULTS = {
    "zeros": ("", 8.4, 30, lambda x: 0, Reason.FLAT),
    "the last sample, repeated": ("", 8.4, 9.3, lambda x: x[:, :1], Reason.FLAT),
    "the amplifier's noise alone": ("", 8, 20, lambda x: 2e-7 * noise(*x.shape), Reason.FLAT),
    "NaN throughout": ("", 0, 30, lambda x: np.nan, Reason.NAN),
    "a moment of inf": ("", 11.95, 12.02, lambda x: np.inf, Reason.NAN),
    "a cap that comes off": ("", 12, 30, lambda x: 4e-4 * noise(*x.shape), Reason.LOOSE),
    "a cap that was never on": ("", 0, 30, lambda x: 2e-3 * noise(*x.shape), Reason.LOOSE),
    "no ground": ("", 8, 20, lambda x: x + 3 * hum(12), Reason.MAINS),
    "a railing cap": ("", 8, 20, rail, Reason.RAILING),
    "0.2 µV": ("O2", 0, 30, lambda x: 0.2e-6 * x / x.std(), Reason.FLAT),
    "one at zero": ("O2", 0, 30, lambda x: 0, Reason.FLAT),
    "Cz, which was no reference": ("Cz", 9, 30, lambda x: 0, Reason.FLAT),
    "one of NaN": ("P3", 5, 7, lambda x: np.nan, Reason.NAN),
    "one that rails": ("P3", 5, 15, rail, Reason.RAILING),
    "50 Hz": ("F3", 0, 30, lambda x: x + hum(30), Reason.MAINS),
    "60 Hz": ("F3", 10, 20, lambda x: x + hum(10, 60), Reason.MAINS),
    "wandering": ("T8", 10, 30, lambda x: x + 2e-5 * noise(len(x)).cumsum(), Reason.LOOSE),
    "pops": ("T8", 10, 30, lambda x: x + 5e-4 * np.exp(-(TIMES_S[: len(x)] % 0.7) / 0.1), "loose"),
}


@pytest.mark.parametrize("fault", BRAIN_FAULTS)
def test_a_fault_is_found_with_its_channel_and_time_whatever_the_chunks(data, fault):
    name, start_s, stop_s, spoil, reason = BRAIN_FAULTS[fault]
    cap = Cap(data)
    cap[name, start_s, stop_s] = spoil(cap[name, start_s, stop_s])
    quality = cap.assess()
    ((where, why, since_s, until_s),) = found(quality)
    assert (where, why) == (name, reason)
    assert since_s == pytest.approx(start_s, abs=1 if reason == Reason.LOOSE else 0.01)
    assert until_s == stop_s
    assert quality.usable_s == pytest.approx(30 if name else 30 - until_s + since_s, abs=0.01)
    is_long = stop_s - start_s >= 6
    assert [one.name for one in quality.bad_channels] == [name] * bool(name and is_long)
    assert found(cap.assess(chunk=37)) == found(quality)


@pytest.mark.parametrize(("name", "kind"), [("EXG {}", "eeg"), ("{}", "misc")])
def test_a_dead_cap_is_found_though_no_channel_says_that_it_is_eeg(data, name, kind):
    cap = Cap(data)
    cap.channels = [Channel(name.format(row), kind, "none") for row in range(len(cap.names))]
    cap["", 8, 30] = 0
    assert found(cap.assess()) == [("", "flat", 8, 30)]


def test_a_fault_is_present_while_it_lasts_and_stays_in_the_results(data):
    cap = Cap(data)
    cap["F3", 5, 12] += hum(7)
    cap["", 20, 25] = 0
    assessor = BrainAssessor("p1", cap.channels, SFREQ)
    faults = []
    for second in range(SECONDS):
        assessor.push(cap["", second, second + 1], second)
        faults.append(assessor.faults())
    assert faults[4] == faults[17] == faults[29] == ()
    assert faults[10] == (SignalFault(Reason.MAINS, 5, ("F3",)),)
    assert faults[22] == (SignalFault(Reason.FLAT, 20),)
    assert found(assessor.quality(30)) == [("", "flat", 20, 25), ("F3", "mains", 5, 12)]


def test_what_never_came_is_missing_but_a_rate_that_is_not_nominal_loses_nothing(data):
    cap = Cap(data)
    assessor = BrainAssessor("p1", cap.channels, SFREQ)
    for first in [*range(2000, 10_000, 500), *range(10_020, 24_000, 500)]:
        assessor.push(cap.samples[:, first : first + 500], first / SFREQ * 1.0016)
    spans_s = [(0, 2), (10.02, 10.04), (24.06, 30)]
    assert found(assessor.quality(30)) == [("", "missing", *span_s) for span_s in spans_s]


def together(kind, signals, sfreq, channels=()):
    duplicates = DuplicateFinder()
    assessors = [
        BrainAssessor(name, channels, sfreq, duplicates)
        if channels
        else SoundAssessor(name, kind, sfreq, duplicates)
        for name in signals
    ]
    for second in range(SECONDS):
        for assessor, samples in zip(assessors, signals.values(), strict=True):
            assessor.push(samples[..., second * sfreq : (second + 1) * sfreq], second)
    for assessor in assessors:
        assessor.finish()
    return [assessor.quality(SECONDS).stretches for assessor in assessors]


def test_one_brain_under_two_names_is_found_though_timed_5_ms_apart(data):
    one = Cap(data)
    signals = {"p1": one.samples, "p2": np.roll(one.samples, 5, axis=1), "p3": Cap(data, 2).samples}
    assert together(SignalKind.BRAIN, signals, SFREQ, one.channels) == [
        (BadStretch(0, 30, Reason.DUPLICATE, "p2"),),
        (BadStretch(0, 30, Reason.DUPLICATE, "p1"),),
        (),
    ]


@pytest.fixture
def speech(data):
    samples, sfreq = soundfile.read(data / "speech/sample.wav", dtype="float32")
    assert (len(samples), sfreq) == (SECONDS * VOICE_SFREQ, VOICE_SFREQ)
    return samples


def test_one_microphone_for_two_is_found_but_a_neighbours_voice_in_ones_own_is_not(speech):
    crosstalk = 0.3 * np.roll(speech, 50) + 1e-4 * noise(len(speech))
    signals = {"p1": speech, "p2": speech, "p3": crosstalk}
    first, _, third = together(SignalKind.VOICE, signals, VOICE_SFREQ)
    assert first == (BadStretch(0, 30, Reason.DUPLICATE, "p2"),)
    assert third == ()
    assert together(SignalKind.HEARD, signals, VOICE_SFREQ) == [(), (), ()]


def test_real_speech_and_minutes_of_listening_are_usable_throughout(data):
    recordings = [soundfile.read(path) for path in sorted(data.glob("speech/*.[wf][al][va]*"))]
    assert len(recordings) == 5
    quiet_room = np.round(3 * noise(180 * 8000)) / 2**15  # -81 dB, in 16 bits
    for samples, sfreq in [*recordings, (quiet_room, 8000)]:
        assert found(run(SoundAssessor("p1", SignalKind.VOICE, sfreq), samples, sfreq)) == []


@pytest.mark.parametrize(
    ("start_s", "stop_s", "spoil", "reason"),
    [
        (0, 30, lambda x: 0, Reason.SILENT),
        (9.5, 25.3, lambda x: 0.01 + 1e-5 * noise(len(x)), Reason.SILENT),
        (10, 20, lambda x: (60 * x).clip(-1, 1), Reason.CLIPPED),
        (10, 20, lambda x: (20 * x).clip(-0.3, 0.3), Reason.CLIPPED),
        (3.25, 4.5, lambda x: np.nan, Reason.NAN),
    ],
)
def test_a_fault_of_a_microphone_is_found_with_its_time(speech, start_s, stop_s, spoil, reason):
    spoiled = slice(round(start_s * VOICE_SFREQ), round(stop_s * VOICE_SFREQ))
    speech[spoiled] = spoil(speech[spoiled])
    for chunk in (641, 100_000):
        voice = SoundAssessor("p1", SignalKind.VOICE, VOICE_SFREQ)
        assert found(run(voice, speech, VOICE_SFREQ, chunk)) == [("", reason, start_s, stop_s)]


def test_to_hear_silence_is_no_fault():
    assert found(run(SoundAssessor("p1", SignalKind.HEARD, 8000), np.zeros(80_000), 8000)) == []


def test_endless_faults_take_bounded_memory_and_none_is_forgotten(monkeypatch):
    monkeypatch.setattr(stretch_log, "MAX_STRETCHES", 16)
    assessor = BrainAssessor("p1", [Channel("Fz", "eeg", "volts")], 100)
    samples = 1e-5 * noise(400, 1, 90)
    sizes = []
    tracemalloc.start()
    for second in range(400):
        assessor.push(samples[second], second)
        if second in (199, 399):
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[1] - sizes[0] < 10_000
    stretches = assessor.quality(400).stretches
    assert len(stretches) <= 16
    for second in range(399):
        assert any(one.start_s < second + 0.95 < one.stop_s for one in stretches)


def test_unmarking_takes_back_a_mark_and_not_what_the_data_show():
    quality = SignalQuality("p1", SignalKind.BRAIN, 30, (BadStretch(8, 12, Reason.FLAT),))
    marked = quality.with_marks(
        [
            OperatorMark("p1", True, "", 10, 20),
            OperatorMark("p1", False, "", 0, 15),
            OperatorMark("p1", True, "O1"),
            OperatorMark("p1", True, "O2"),
            OperatorMark("p1", False, "O1"),
            OperatorMark("p2", True, "Fz"),
        ]
    )
    assert found(marked) == [("", "flat", 8, 12), ("", "marked", 15, 20), ("O2", "marked", 0, 30)]
    assert (marked.usable_s, [one.name for one in marked.bad_channels]) == (21, ["O2"])
