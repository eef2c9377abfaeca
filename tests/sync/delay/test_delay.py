import msgspec
import numpy as np
import pytest

from dyadlink.sync.delay.estimate import AmplifierDelay, DelayPoint, Measurement, compare, fit

TIMES_S = np.arange(0, 600, 10.0)


def measured(method, delays_ms, bound_ms=0.15, shared_ms=0.0, applied_ms=0.0, seed=0):
    """Noisy points around a true course, on timestamps that have had `applied_ms` taken off."""
    noise_ms = np.random.default_rng(seed).normal(0, (bound_ms - shared_ms) / 3, len(TIMES_S))
    left_s = (delays_ms - applied_ms + noise_ms) / 1000
    points = [
        DelayPoint(at_s, delay_s, bound_ms / 1000, shared_ms / 1000)
        for at_s, delay_s in zip(TIMES_S.tolist(), left_s.tolist(), strict=True)
    ]
    return fit(method, points, applied_ms / 1000)


def test_the_bounds_hold_and_noise_is_not_taken_for_drift():
    fits = [measured("timecode", 23, seed=seed) for seed in range(300)]
    assert sum(abs(m.delay_s - 0.023) > m.bound_s for m in fits) <= 3
    assert sum(m.drifts for m in fits) <= 3
    assert max(m.bound_s for m in fits) < 0.00003


def test_the_timecode_is_used_and_only_what_is_left_is_corrected():
    found = [
        Measurement("setting", 0.0228),
        measured("audio copy", 23.3, 0.6, 0.3, applied_ms=22.8),
        measured("timecode", 23, applied_ms=22.8),
    ]
    delay = compare("a", "eeg", 0.0228, found, [])
    assert (delay.used, delay.agree, delay.problems) == ("timecode", True, [])
    assert delay.delay_s == pytest.approx(0.023, abs=2e-5)
    assert delay.disagreement_s == pytest.approx(0.0005, abs=5e-5)
    assert delay.correction_s(TIMES_S) == pytest.approx(0.0002, abs=2e-5)
    assert msgspec.json.decode(msgspec.json.encode(delay), type=AmplifierDelay) == delay


@pytest.mark.parametrize(
    "other",
    [
        Measurement("setting", 0.022),
        measured("audio copy", 25),
        measured("audio copy", 23 + (TIMES_S - 295) / 100),  # right on average
    ],
)
def test_a_disagreement_is_reported(other):
    delay = compare("a", "eeg", 0.0, [other, measured("timecode", 23)], [])
    (problem,) = delay.problems
    assert not delay.agree
    assert f"by the {other.method}; the timecode is used" in problem


def test_a_delay_that_steps_is_followed_and_reported():
    true_ms = np.where(TIMES_S < 300, 23, 27)
    delay = compare("a", "eeg", 0.0, [measured("timecode", true_ms)], [])
    assert delay.correction_s(TIMES_S) == pytest.approx(true_ms / 1000, abs=0.0002)
    assert "not steady" in delay.problems[0]


@pytest.mark.parametrize(("stated_s", "used"), [(0.023, "setting"), (0.01, "audio copy")])
def test_a_vague_audio_copy_confirms_a_known_delay_or_overrules_it(stated_s, used):
    found = [Measurement("setting", stated_s), measured("audio copy", 25, 4.5, 4)]
    delay = compare("a", "eeg", stated_s, found, [])
    assert delay.used == used
    assert any("known only roughly" in text for text in delay.problems) == (used == "audio copy")


def test_with_no_method_nothing_is_corrected():
    delay = compare("a", "eeg", 0.0, [], ["It failed."])
    assert (delay.used, delay.problems) == (None, ["It failed."])
    assert not delay.correction_s(TIMES_S).any()
