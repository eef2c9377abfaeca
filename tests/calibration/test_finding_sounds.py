"""The matched filter finds planted probes and tones."""

import numpy as np
import pytest
import soxr

from dyadlink.calibration.matched_filter import INTACT, RECOGNISED, first_match, match
from dyadlink.calibration.sounds import N_PROBES, probe_sound, tone_sound

LATE_S = 1237 / 48_000


def arriving(sound, sfreq):
    return soxr.resample(np.pad(sound, (1237, 9000)), 48_000, sfreq)


@pytest.mark.parametrize("sfreq", [8000, 44_100, 96_000])
@pytest.mark.parametrize("make", [tone_sound, lambda sfreq: probe_sound(3, sfreq)])
def test_a_sound_is_placed_to_20_us_at_another_cards_rate_even_if_inverted(make, sfreq):
    found = match(-0.1 * arriving(make(48_000), sfreq), make(sfreq))
    assert found.at / sfreq == pytest.approx(LATE_S, abs=20e-6)
    assert found.correlation > INTACT
    assert found.level_db == pytest.approx(-20, abs=0.2)


def test_a_probe_that_a_preamplifier_clipped_is_still_recognised():
    probe = probe_sound(0, 48_000)
    found = match(np.clip(100 * arriving(probe, 48_000), -0.15, 0.15), probe)
    assert found.correlation > RECOGNISED
    assert found.at == pytest.approx(1237, abs=1)


def test_a_probe_is_placed_where_it_first_came_though_its_echoes_fit_better():
    probe = probe_sound(0, 48_000)
    once = arriving(probe, 48_000)
    noise = np.random.default_rng(0).normal(0, probe.std() / 10, len(once))
    sound = np.concatenate([once + noise, once, once])
    assert match(sound, probe).at > len(once)
    assert first_match(sound, probe, INTACT).at == pytest.approx(1237, abs=0.1)
    assert first_match(noise, probe, RECOGNISED) is None


def test_other_probes_tones_noise_silence_and_a_leak_are_not_taken_for_a_probe():
    probe = probe_sound(0, 16_000)
    others = [probe_sound(number, 16_000) for number in range(1, N_PROBES)]
    noise = np.random.default_rng(0).normal(0, 0.1, 32_000)
    for sound in (*others, tone_sound(16_000), noise, 0 * noise, probe / 300):
        assert match(np.pad(sound, 1000), probe).correlation < RECOGNISED
