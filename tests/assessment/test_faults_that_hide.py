"""Faults that are brief each time, move the median, or look like a wrong unit, in real EEG."""

import functools

import mne
import numpy as np
import pytest

from dyadlink.assessment import verdict
from dyadlink.assessment.brain import BrainAssessor
from dyadlink.assessment.facts import ParticipantFacts, SessionFacts, SiteFacts
from dyadlink.assessment.impossible import PossibleValues
from dyadlink.assessment.quality import BadStretch, Reason, SignalFault, SignalKind
from dyadlink.assessment.sound import SoundAssessor
from dyadlink.assessment.stretch_log import Persistence, SpanLog
from dyadlink.check.channels import evaluate_channels
from dyadlink.signals import Channel, channels_of
from tests.assessment.test_signals import Cap, found, noise, run, together

SFREQ = 250
TIMES_S = np.arange(30 * SFREQ) / SFREQ
NAMES = ["Fp1", "F3", "Fz", "F4", "FC1", "C3", "Cz", "C4", "P3", "Pz", "P4", "O1"]
CHANNELS = [Channel(name, "eeg", "volts") for name in NAMES]
ALL = slice(None)


@functools.cache
def read(path):
    raw = mne.io.read_raw(path, verbose="error").pick(range(12)).crop(0, 32).load_data()
    return raw.resample(SFREQ).get_data(stop=len(TIMES_S))


@pytest.fixture
def eeg(data):
    samples = read(data / "strangers/eyes-closed-1.edf")
    return samples - samples.mean(axis=1, keepdims=True)


def assess(samples):
    return run(BrainAssessor("p1", CHANNELS[: len(samples)], SFREQ), samples, SFREQ)


def hum(volts):
    return volts * np.sin(2 * np.pi * 50 * TIMES_S)


RECURRING = {
    "dead": (ALL, 2.5, 4, lambda x: 5e-8 * noise(*x.shape), Reason.FLAT),
    "noise": (ALL, 4, 6, lambda x: x + 1.5e-3 * noise(*x.shape), Reason.LOOSE),
    "hum": (ALL, 2, 5, lambda x: x + hum(1e-3), Reason.MAINS),
    "a test signal": (ALL, 3, 7, lambda x: x[:1] + 0 * x, Reason.UNIFORM),
    "one dead": (1, 2, 9, lambda x: 5e-8 * noise(*x.shape), Reason.FLAT),
    "one with noise": (1, 3, 8, lambda x: x + 3e-4 * noise(*x.shape), Reason.LOOSE),
    "one with hum": (1, 2, 7, lambda x: x + hum(1e-3), Reason.MAINS),
}


@pytest.mark.parametrize("fault", RECURRING)
def test_a_brief_fault_counts_from_its_first_time_if_it_recurs_and_not_if_it_comes_once(eeg, fault):
    rows, length_s, period_s, spoil, reason = RECURRING[fault]
    is_spoiled = TIMES_S % period_s < length_s
    once = eeg.copy()
    once[rows] = np.where(is_spoiled & (period_s > TIMES_S), spoil(eeg[rows]), eeg[rows])
    assert found(assess(once)) == []

    eeg[rows] = np.where(is_spoiled, spoil(eeg[rows]), eeg[rows])
    stretches = found(assess(eeg))
    assert {one[:2] for one in stretches} == {("" if rows == ALL else "F3", reason)}
    is_marked = np.any(
        [(since <= TIMES_S) & (until > TIMES_S) for *_, since, until in stretches], 0
    )
    assert is_marked[is_spoiled].all()
    if period_s - length_s > 3:
        assert not is_marked[~is_spoiled].any()


def test_brief_runs_of_zeros_add_up_in_a_headset_of_four_channels(eeg):
    eeg[:, (TIMES_S % 5 >= 2.3) & (TIMES_S % 5 < 2.5)] = 0
    expected = [("", "flat", second + 0.3, second + 0.5) for second in range(2, 30, 5)]
    assert found(assess(eeg[:4])) == expected


def test_episodes_add_up_within_a_minute_only_and_a_long_one_is_just_one():
    def counted(*spans_s):
        log = SpanLog(Persistence(least_s=5, pause_s=1, hold_s=3, recurring_s=10))
        for start_s, stop_s in spans_s:
            for second in range(start_s, stop_s):
                log.add(second, second + 1)
        return log.spans_s()

    assert counted((0, 4), (40, 44), (80, 84), (120, 124)) == []
    assert counted((0, 30), (40, 41), (50, 51)) == [(0, 30)]
    assert counted((0, 4), (10, 30), (40, 41), (200, 204)) == [(0, 4), (10, 30), (40, 41)]


def test_a_recurring_fault_stays_present_between_its_episodes_and_then_ends(eeg):
    eeg[1, (TIMES_S % 6 < 2) & (TIMES_S < 20)] = 0
    assessor = BrainAssessor("p1", CHANNELS, SFREQ)
    faults = []
    for second in range(30):
        assessor.push(eeg[:, second * SFREQ : (second + 1) * SFREQ], second)
        faults.append(assessor.faults())
    assert faults[13] == (SignalFault(Reason.FLAT, 12, ("F3",)),)
    assert [bool(own) for own in faults] == [False] * 13 + [True] * 14 + [False] * 3


def test_blinks_in_the_only_frontal_channel_and_a_movement_now_and_then_do_not_add_up(eeg):
    eeg[0] += 500e-6 * np.tile(np.pad(np.hanning(75), (90, 585)), 10)
    twice = np.hstack([eeg, eeg[:, ::-1]])
    for start in (10 * SFREQ, 30 * SFREQ, 50 * SFREQ):
        twice[:, start : start + 2 * SFREQ] += 300e-6 * noise(12, 2 * SFREQ)
    assert found(assess(twice)) == []


@pytest.mark.parametrize("n_channels", [2, 12])
@pytest.mark.parametrize("volts", [150e-6, 6e-3, 6.0])
def test_white_noise_from_the_start_is_loose_and_eeg_as_large_is_not(eeg, n_channels, volts):
    white = volts * noise(n_channels, len(TIMES_S))
    assert assess(white).unusable_s == {Reason.LOOSE: pytest.approx(30, abs=1)}
    findings = evaluate_channels("", CHANNELS[:n_channels], white[:, : 5 * SFREQ], SFREQ, "")
    assert [one.verdict for one in findings][-1] == "failed"
    assert found(assess(eeg[:n_channels] * volts / 6e-6 * (1 if volts > 1e-3 else 0.3))) == []


@pytest.mark.parametrize("volts", [2e-6, 5e-6])
def test_a_cap_that_falls_to_white_noise_is_flat_and_one_that_only_falls_is_not(eeg, volts):
    eeg[:, 10 * SFREQ :] /= 4
    assert found(assess(eeg)) == []
    eeg[:, 10 * SFREQ :] = volts * noise(12, 20 * SFREQ)
    assert found(assess(eeg)) == [("", "flat", 10, 30)]


@pytest.mark.parametrize("volts", [150e-6, 1.5e-3])
@pytest.mark.parametrize("n_noisy", [1, 4, 6, 8, 11])
def test_noisy_channels_do_not_hide_each_other(eeg, n_noisy, volts):
    eeg[:n_noisy] = volts * noise(n_noisy, len(TIMES_S))
    quality = assess(eeg)
    names = sorted(NAMES[:n_noisy]) if n_noisy <= 6 else [""]
    assert [one[:2] for one in found(quality) if one[3] - one[2] > 25] == [
        (name, Reason.LOOSE) for name in names
    ]
    assert n_noisy > 6 or len(found(quality)) == n_noisy


def test_one_artifact_in_most_channels_is_the_whole_caps(eeg):
    eeg[:8, 10 * SFREQ :] += 300e-6 * np.sin(2 * np.pi * 5.3 * TIMES_S[10 * SFREQ :])
    assert found(assess(eeg)) == [("", "loose", 10, 30)]


def test_half_a_cap_with_an_amplifiers_noise_or_with_large_alpha_makes_no_channel_loose(eeg):
    faint = np.vstack([3e-6 * noise(6, len(TIMES_S)), eeg[6:]])
    assert found(assess(faint)) == []
    eeg[6:] += 100e-6 * np.sin(2 * np.pi * 10.1 * TIMES_S + 0.1 * np.arange(6)[:, None])
    assert found(assess(eeg)) == []


def test_gross_hum_in_every_channel_is_found_and_slight_hum_is_not(eeg):
    assert found(assess(1.5 * eeg + hum(300e-6))) == [("", "mains", 0, 30)]
    assert found(assess(eeg + hum(50e-6))) == []


@pytest.mark.parametrize("volts", [1e24, -3.4e38, 214.7])
def test_an_impossible_sample_counts_as_nan(eeg, volts):
    eeg += 0.03
    eeg[1, 2100] = volts
    eeg[:, 5000:5002] = volts
    expected = [("", "nan", 20, 20.01), ("F3", "nan", 8, 9)]
    assert found(assess(eeg.astype(np.float32))) == expected


@pytest.mark.parametrize("scale", [1, 1e3, 1e6, 1e9])
def test_a_rail_and_trigger_codes_are_possible_in_any_unit(eeg, scale):
    eeg[1, 2000:2100] = 0.75
    eeg *= scale
    eeg[2] = 255 * (TIMES_S % 1 < 0.01)
    assert PossibleValues(CHANNELS).or_nan(eeg) is eeg


@pytest.mark.parametrize(("rows", "name"), [(slice(1, 2), "F3"), (slice(1, None), "")])
@pytest.mark.parametrize("stop_s", [10.9, 20.6])
def test_a_fall_from_an_offset_to_zero_is_flat_and_never_railing(eeg, rows, name, stop_s):
    eeg += 0.02
    eeg[rows, round(10.4 * SFREQ) : round(stop_s * SFREQ)] = 0
    assert found(assess(eeg)) == [(name, "flat", 10, np.ceil(stop_s))]


def test_a_microphone_that_is_dead_for_4_s_of_every_8_is_silent():
    times_s = np.arange(24 * 8000) / 8000
    samples = np.where(times_s % 8 < 4, 1e-5, 1e-2) * noise(len(times_s))
    quality = run(SoundAssessor("p1", SignalKind.VOICE, 8000), samples, 8000)
    assert found(quality) == [("", "silent", second, second + 4) for second in (0, 8, 16)]


def test_a_copy_with_another_reference_is_a_duplicate_and_a_stranger_is_not(data):
    one = Cap(data)
    signals = {"p1": one.samples, "p2": one.samples - one["O2", 0, 30], "p3": Cap(data, 2).samples}
    signals["p2"] -= signals["p2"].mean(axis=0)
    assert together(SignalKind.BRAIN, signals, 1000, one.channels) == [
        (BadStretch(0, 30, Reason.DUPLICATE, "p2"),),
        (BadStretch(0, 30, Reason.DUPLICATE, "p1"),),
        (),
    ]


@pytest.mark.parametrize("volts", [0, 3e-7])
def test_bridged_channels_are_named_and_the_session_stays_usable(eeg, volts):
    assert assess(eeg).bridged == ()
    eeg[7] = eeg[6] + volts * noise(len(TIMES_S))
    participant = ParticipantFacts("p1", "a", (SignalKind.BRAIN,))
    facts = SessionFacts(30, (participant,), (SiteFacts("a"),), (assess(eeg),))
    result = verdict.assess(facts)
    assert facts.qualities[0].bridged == ("Cz", "C4")
    assert result.verdict == "usable"
    assert [(one.code, one.participant) for one in result.findings] == [("bridged_channels", "p1")]


def test_the_closest_real_neighbours_are_not_bridged(data):
    raw = mne.io.read_raw(data / "story/listener-7_raw.fif", verbose="error")
    assessor = BrainAssessor("p1", channels_of(raw.info), 64)
    assert run(assessor, raw.get_data(stop=60 * 64), 64).bridged == ()
