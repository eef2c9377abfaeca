"""Signals that look alive and are not: loops, an amplifier's noise, dropouts, and wrong units."""

import mne
import numpy as np
import pytest
import soundfile

from dyadlink.assessment.brain import BrainAssessor
from dyadlink.assessment.facts import ParticipantFacts, SessionFacts, SiteFacts
from dyadlink.assessment.quality import Reason, SignalKind, SignalQuality
from dyadlink.assessment.sound import SoundAssessor
from dyadlink.assessment.verdict import assess
from dyadlink.check.audio import evaluate_microphone
from dyadlink.check.channels import evaluate_channels
from dyadlink.signals import Channel, channels_of
from rig.spoiling import looping

VOICE = SignalKind.VOICE
EEG = "vendor/test_raw.set"
FAINT_EEG = "story/listener-7_raw.fif"  # of the real files, its spectrum is the nearest to white
MEG = "vendor/141027_cropped_90Hz_raw.fif"


def read(path, seconds):
    raw = mne.io.read_raw(path, verbose="error")
    sfreq = raw.info["sfreq"]
    return channels_of(raw.info), raw.get_data(stop=round(seconds * sfreq)), sfreq


def run(assessor, samples, sfreq, chunk=777):
    for first in range(0, samples.shape[-1], chunk):
        assessor.push(samples[..., first : first + chunk], first / sfreq)
    assessor.finish()
    return assessor.quality(samples.shape[-1] / sfreq)


def found(quality):
    return [(one.reason, one.start_s, one.stop_s) for one in quality.stretches]


def looped(samples, sfreq, n_samples, span_s):
    looping(n_samples, span_s)(samples, np.arange(samples.shape[1]) / sfreq)
    return samples


@pytest.fixture
def speech(data):
    samples, sfreq = soundfile.read(data / "speech/sample.wav", dtype="float32")
    return samples[None], sfreq


@pytest.mark.parametrize("n_samples", [7, 32, 128, 1001, 2400])
def test_a_looped_buffer_of_eeg_is_found_whatever_its_length(data, n_samples):
    channels, samples, sfreq = read(data / EEG, 60)
    samples = looped(samples, sfreq, n_samples, (20.5, 55.5))
    quality = run(BrainAssessor("p1", channels, sfreq), samples, sfreq)
    ((reason, *span_s),) = found(quality)
    assert (reason, span_s) == (Reason.LOOPED, pytest.approx([20.5, 55.5], abs=0.02))


@pytest.mark.parametrize("n_samples", [64, 4097, 50_000])
def test_a_looped_microphone_is_found_but_a_sound_may_be_played_again(speech, n_samples):
    samples, sfreq = speech
    samples = looped(samples, sfreq, n_samples, (12.5, 30))
    ((reason, *span_s),) = found(run(SoundAssessor("p1", VOICE, sfreq), samples, sfreq))
    assert (reason, span_s) == (Reason.LOOPED, pytest.approx([12.5, 30], abs=0.01))
    assert found(run(SoundAssessor("p1", SignalKind.HEARD, sfreq), samples, sfreq)) == []


def test_a_computed_sine_is_no_loop():
    samples = 1e-5 * np.sin(2 * np.pi * 7 * np.arange(2500)[None] / 250 + 1)
    assert found(run(BrainAssessor("p1", [Channel("Cz", "eeg", "volts")], 250), samples, 250)) == []


@pytest.mark.parametrize(("n_channels", "sfreq"), [(1, 250), (4, 128), (32, 500)])
@pytest.mark.parametrize("reference_v", [0, 1e-6])
def test_an_amplifiers_white_noise_is_flat(n_channels, sfreq, reference_v):
    rng = np.random.default_rng(0)
    samples = rng.normal(0, 1e-6, (n_channels, 15 * sfreq)) + rng.normal(0, reference_v, 15 * sfreq)
    channels = [Channel(f"E{row}", "eeg", "volts") for row in range(n_channels)]
    quality = run(BrainAssessor("p1", channels, sfreq), samples, sfreq)
    assert quality.unusable_s[Reason.FLAT] >= 14


def test_real_eeg_as_faint_as_that_noise_is_not(data):
    channels, samples, sfreq = read(data / FAINT_EEG, 60)
    quality = run(BrainAssessor("p1", channels, sfreq), samples / 4, sfreq)
    assert (quality.stretches, quality.channels, quality.odd_amplitudes) == ((), (), ())


@pytest.mark.parametrize("gain", [1e-6, 1e-3, 1e3, 1e6])
@pytest.mark.parametrize(("name", "types"), [(FAINT_EEG, ["eeg"]), (MEG, ["mag", "grad"])])
def test_a_wrong_unit_is_named_and_nothing_is_bad(data, name, types, gain):
    channels, samples, sfreq = read(data / name, 10)
    quality = run(BrainAssessor("p1", channels, sfreq), gain * samples, sfreq)
    assert (quality.stretches, quality.channels) == ((), ())
    assert [(odd.channel_type, odd.start_s, odd.stop_s) for odd in quality.odd_amplitudes] == [
        (kind, 0, 10) for kind in types
    ]


def test_eeg_that_fades_to_a_millionth_is_flat_and_not_in_a_wrong_unit(data):
    channels, samples, sfreq = read(data / FAINT_EEG, 30)
    samples[:, round(8 * sfreq) :] *= 1e-6
    quality = run(BrainAssessor("p1", channels, sfreq), samples, sfreq)
    assert (found(quality), quality.odd_amplitudes) == ([(Reason.FLAT, 8, 30)], ())


@pytest.mark.parametrize(("silent_s", "every_s"), [(4, 5), (0.3, 0.5), (0.01, 0.03), (0.06, 1)])
def test_dropouts_are_counted_and_are_a_present_fault(speech, silent_s, every_s):
    samples, sfreq = speech
    is_lost = np.arange(samples.shape[1]) % round(every_s * sfreq) < silent_s * sfreq
    assessor = SoundAssessor("p1", VOICE, sfreq)
    quality = run(assessor, np.where(is_lost, 0, samples), sfreq)
    assert quality.unusable_s == {Reason.SILENT: pytest.approx(30 * silent_s / every_s, rel=0.02)}
    assert [fault.reason for fault in assessor.faults()] == [Reason.SILENT]


def test_check_fails_a_loop_an_amplifiers_noise_and_dropouts(data, speech):
    channels, eeg, sfreq = read(data / EEG, 4)

    def fails(samples):
        findings = evaluate_channels("", channels, samples, sfreq, "")
        return any(finding.verdict == "failed" for finding in findings)

    assert not fails(eeg)
    assert fails(np.random.default_rng(0).normal(0, 1e-6, eeg.shape))
    assert fails(looped(eeg, sfreq, 100, (1, 4)))

    samples, rate = speech
    voice = samples[:, 10 * rate : 14 * rate]
    assert evaluate_microphone("p1", 1, voice[0], rate).verdict == "ok"
    dropping = np.where(np.arange(4 * rate) % rate < rate / 2, 0, voice[0])
    for audio in (dropping, looped(voice, rate, 4096, (1, 4))[0]):
        assert evaluate_microphone("p1", 1, audio, rate).verdict == "failed"


@pytest.mark.parametrize(
    ("seconds", "is_over", "speech_s", "verdict"),
    [
        (200, False, 0, "usable"),
        (400, False, 0, "check"),
        (200, True, 2, "check"),
        (3600, True, 12, "usable"),
    ],
)
def test_a_partner_may_listen_for_long_but_not_be_steady_for_ever(
    seconds, is_over, speech_s, verdict
):
    spoken_s = {"p1": seconds / 2, "p2": speech_s}
    facts = SessionFacts(
        seconds,
        tuple(ParticipantFacts(name, "a", (VOICE,)) for name in spoken_s),
        (SiteFacts("a"),),
        tuple(SignalQuality(name, VOICE, seconds, speech_s=own) for name, own in spoken_s.items()),
        is_over=is_over,
    )
    assert assess(facts).verdict == verdict
