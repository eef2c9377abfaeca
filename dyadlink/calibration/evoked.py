"""Measures the N100 to local and to remote tones, at the sensor that shows it most clearly."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from dyadlink.calibration.epochs import SFREQ, TIMES_S, ToneEpochs
from dyadlink.calibration.matched_filter import interpolate_peak
from dyadlink.calibration.metrics import Measurements, Metric, Name, measured, trace, unmeasured
from dyadlink.signals import Flags, Floats

NAMES: list[Name] = ["n100_local_ms", "n100_remote_ms", "n100_difference_ms"]
# The samples in which the peak is looked for. The N100 lies at 90 to 105 ms; this leaves room for
# earphone tubes and for an amplifier's unknown delay.
WINDOW = np.flatnonzero((TIMES_S > 0.069) & (TIMES_S < 0.151))
MIN_EPOCHS = 4
# An epoch is rejected if its peak-to-peak range at any sensor is this many times the median one.
MAX_RANGE_RATIO = 4.0
# How often noise alone may pass for a response: across all sensors and the window's few
# independent time points (Bonferroni); and, at the chosen sensor, for one kind of tone.
FAMILYWISE_ERROR_RATE = 0.001
INDEPENDENT_TIMES = 8
PEAK_ERROR_RATE = 0.01
# Hum, or anything else that repeats with the tones, survives averaging, but is there before the
# tone too. So a peak must be this many standard deviations of the average's baseline.
MIN_PEAK_OVER_BASELINE = 5.0
BOOTSTRAP_DRAWS = 500
# By a channel's SI unit: the unit to show, and the factor that converts to it.
UNITS = {"volts": ("µV", 1e6), "tesla": ("fT", 1e15), "tesla per metre": ("fT/cm", 1e13)}
MAX_UNIT_LENGTH = 40


class _Sensor(NamedTuple):
    """The index of the channel with the clearest response, and that response's sign."""

    pick: int
    sign: int


class _Peak(NamedTuple):
    """The maximum of an average. `bootstrap_ms` is (draws,): its latency in resampled epochs."""

    latency_ms: float
    height: float
    bootstrap_ms: Floats


def measure_evoked(site: str, participant: str, epochs: ToneEpochs) -> Measurements:
    """Measures the N100's latency for local and for remote tones, and the difference."""
    too_few = f"Fewer than {MIN_EPOCHS} tones were heard whole and have clean EEG or MEG data."
    if len(epochs.data) < MIN_EPOCHS:
        return unmeasured(NAMES, site, participant, too_few)
    is_clean = _find_clean_epochs(epochs.data)
    if is_clean.sum() < MIN_EPOCHS:
        return unmeasured(NAMES, site, participant, too_few)
    sensor = _choose_sensor(epochs.data, is_clean)
    if sensor is None:
        why = "No response stands out from the noise. Seat a listener, or play more tones."
        return unmeasured(NAMES, site, participant, why)

    channel = epochs.channels[sensor.pick]
    unit, scale = UNITS.get(channel.unit, (channel.unit[:MAX_UNIT_LENGTH], 1.0))
    is_local = np.array(epochs.origins) == site
    kinds: list[tuple[Name, str, Flags]] = [
        ("n100_local_ms", "local", is_local),
        ("n100_remote_ms", "remote", ~is_local),
    ]
    found = Measurements()
    peaks = {}
    rng = np.random.default_rng(0)
    for name, kind, is_of_kind in kinds:
        waves = scale * epochs.data[is_of_kind & is_clean, sensor.pick].astype(float)
        peak = None
        if len(waves) >= MIN_EPOCHS:
            panel = f"{participant} at {channel.name}"
            label = f"{kind} tones ({len(waves)})"
            average = waves.mean(axis=0)
            found.traces.append(trace("evoked", site, panel, label, 1000 * TIMES_S, average, unit))
            peak = _find_peak(sensor.sign * waves[:, WINDOW], rng)
        if peak is None:
            why = f"{len(waves)} {kind} tones with clean data are too few to show a peak."
            found.add(unmeasured([name], site, participant, why))
            continue
        peaks[kind] = peak
        amplitude = sensor.sign * peak.height
        note = f"{amplitude:.3g} {unit} at {channel.name}."
        details = _interval(peak.bootstrap_ms) | {"count": len(waves), "amplitude": amplitude}
        found.metrics.append(measured(name, site, participant, peak.latency_ms, note, **details))
    found.metrics.append(_difference(site, participant, peaks.get("local"), peaks.get("remote")))
    return found


def _difference(site: str, participant: str, local: _Peak | None, remote: _Peak | None) -> Metric:
    name: Name = "n100_difference_ms"
    if local is None or remote is None:
        return Metric(name, site, participant, None, "It needs a local and a remote peak.")
    details = _interval(remote.bootstrap_ms - local.bootstrap_ms)
    details["amplitude_ratio"] = remote.height / local.height
    return measured(name, site, participant, remote.latency_ms - local.latency_ms, "", **details)


def _find_clean_epochs(data: Floats) -> Flags:
    """Returns which of (epochs, channels, times) hold no artifact. Flat channels do not count."""
    ranges = np.ptp(data, axis=2)
    median_ranges = np.median(ranges, axis=0)
    is_normal = (ranges <= MAX_RANGE_RATIO * median_ranges) | (median_ranges == 0)
    return np.asarray(is_normal.all(axis=1))


def _choose_sensor(data: Floats, is_clean: Flags) -> _Sensor | None:
    """Returns the sensor whose peak has the highest t across the clean epochs, if significant.

    Any sign will do: it depends on the reference in EEG, and on the side of the source in MEG.
    """
    baseline_sd = data[:, :, TIMES_S <= 0][is_clean].mean(axis=0, dtype=float).std(axis=1)
    windows = data[:, :, WINDOW[0] : WINDOW[-1] + 1][is_clean].astype(float)
    n_epochs, n_channels, n_times = windows.shape
    average = windows.mean(axis=0)
    magnitude = np.abs(average)
    # Only a sensor's largest deflection counts, and not one that is still growing at the edge.
    peak_at = magnitude.argmax(axis=1)
    is_inside = (peak_at > 0) & (peak_at < n_times - 1)
    is_over_baseline = magnitude.max(axis=1) > MIN_PEAK_OVER_BASELINE * baseline_sd
    candidates = np.flatnonzero(is_inside & is_over_baseline)
    if not len(candidates):
        return None
    at_peaks = (candidates, peak_at[candidates])
    standard_errors = np.maximum(stats.sem(windows, axis=0)[at_peaks], np.finfo(float).tiny ** 0.5)
    t = magnitude[at_peaks] / standard_errors
    n_tests = 2 * INDEPENDENT_TIMES * n_channels  # of both signs
    if t.max() < stats.t.isf(FAMILYWISE_ERROR_RATE / n_tests, n_epochs - 1):
        return None
    pick = int(candidates[t.argmax()])
    return _Sensor(pick, int(np.sign(average[pick, peak_at[pick]])))


def _find_peak(waves: Floats, rng: np.random.Generator) -> _Peak | None:
    """Returns the maximum of the average of (epochs, `WINDOW`), if a t-test finds it above zero."""
    average = waves.mean(axis=0)
    peak_at = int(average.argmax())
    threshold = stats.t.isf(PEAK_ERROR_RATE, len(waves) - 1) * stats.sem(waves[:, peak_at])
    if peak_at in (0, len(average) - 1) or average[peak_at] <= threshold:
        return None
    bootstrap_ms = [
        _latency_ms(rng.choice(waves, len(waves)).mean(axis=0)) for _ in range(BOOTSTRAP_DRAWS)
    ]
    return _Peak(_latency_ms(average), float(average[peak_at]), np.array(bootstrap_ms))


def _latency_ms(wave: Floats) -> float:
    """Returns the time of the maximum of (`WINDOW`,), to a fraction of a sample."""
    peak_at = int(wave.argmax())
    return float(1000 * (TIMES_S[WINDOW[peak_at]] + interpolate_peak(wave, peak_at) / SFREQ))


def _interval(bootstrap_ms: Floats) -> dict[str, float]:
    """Returns the 95 % percentile interval, as a measurement's details."""
    low_ms, high_ms = np.percentile(bootstrap_ms, [2.5, 97.5])
    return {"low_ms": low_ms, "high_ms": high_ms}
