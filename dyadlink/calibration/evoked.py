"""The N100 to local and to remote tones, at the sensor that shows it most clearly."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from dyadlink.calibration.epochs import SFREQ, TIMES_S, ToneEpochs
from dyadlink.calibration.matched_filter import vertex
from dyadlink.calibration.metrics import Measurements, Name, measured, trace, unmeasured
from dyadlink.signals import Flags, Floats

NAMES: list[Name] = ["n100_local_ms", "n100_remote_ms", "n100_difference_ms"]
# The N100 lies at 90 to 105 ms. This leaves room for tubes and for an amplifier's unknown delay.
WINDOW = np.flatnonzero((TIMES_S > 0.069) & (TIMES_S < 0.151))
MIN_EPOCHS = 4
# An epoch whose range at any sensor is this many times that sensor's usual one is an artifact.
MAX_RANGE_RATIO = 4.0
# How often noise alone may pass for a response, over all sensors and the window's few
# independent moments; and, at the chosen sensor, in one kind of tone.
FALSE_ALARMS = 0.001
MOMENTS = 8
FALSE_ALARMS_OF_A_KIND = 0.01
# Hum, or anything else that repeats with the tones, survives averaging, but is there before the
# tone too. A peak must be this many standard deviations of the average then.
MIN_OVER_BASELINE = 5.0
DRAWS = 500
UNITS = {"volts": ("µV", 1e6), "tesla": ("fT", 1e15), "tesla per metre": ("fT/cm", 1e13)}


class _Peak(NamedTuple):
    latency_ms: float
    height: float
    draws_ms: Floats


def clean(data: Floats) -> Flags:
    """Which of (epochs, channels, times) hold no artifact."""
    ranges = np.ptp(data, axis=2)
    usual = np.median(ranges, axis=0)
    return np.asarray(((ranges <= MAX_RANGE_RATIO * usual) | (usual == 0)).all(axis=1))


def measure_evoked(site: str, participant: str, epochs: ToneEpochs) -> Measurements:
    if len(epochs.data) < MIN_EPOCHS or (is_clean := clean(epochs.data)).sum() < MIN_EPOCHS:
        why = f"Fewer than {MIN_EPOCHS} tones were heard whole and have clean brain data."
        return unmeasured(NAMES, site, participant, why)
    before = epochs.data[:, :, TIMES_S <= 0][is_clean].mean(axis=0, dtype=float).std(axis=1)
    clearest = _clearest(epochs.data[:, :, WINDOW[0] : WINDOW[-1] + 1][is_clean], before)
    if clearest is None:
        why = "No response stands out from the noise. Seat a listener, or play more tones."
        return unmeasured(NAMES, site, participant, why)
    sensor, sign = clearest
    channel = epochs.channels[sensor]
    unit, scale = UNITS.get(channel.unit, (channel.unit[:40], 1.0))
    is_local = np.array(epochs.origins) == site
    found = Measurements()
    peaks = []
    rng = np.random.default_rng(0)
    for name, kind, which in zip(NAMES, ("local", "remote"), (is_local, ~is_local), strict=False):
        waves = scale * epochs.data[which & is_clean, sensor].astype(float)
        peak = None
        if len(waves) >= MIN_EPOCHS:
            panel = f"{participant} at {channel.name}"
            label = f"{kind} tones ({len(waves)})"
            average = waves.mean(axis=0)
            found.traces.append(trace("evoked", site, panel, label, 1000 * TIMES_S, average, unit))
            peak = _peak(sign * waves[:, WINDOW], rng)
        if peak is None:
            why = f"{len(waves)} {kind} tones with clean data are too few to show a peak."
            found.add(unmeasured([name], site, participant, why))
            continue
        peaks.append(peak)
        note = f"{sign * peak.height:.3g} {unit} at {channel.name}."
        details = _interval(peak.draws_ms) | {"count": len(waves), "amplitude": sign * peak.height}
        found.metrics.append(measured(name, site, participant, peak.latency_ms, note, **details))
    if len(peaks) < 2:
        found.add(unmeasured(NAMES[2:], site, participant, "It needs a local and a remote peak."))
        return found
    local, remote = peaks
    later_ms = remote.latency_ms - local.latency_ms
    details = _interval(remote.draws_ms - local.draws_ms)
    details["amplitude_ratio"] = remote.height / local.height
    found.metrics.append(measured(NAMES[2], site, participant, later_ms, "", **details))
    return found


def _clearest(data: Floats, before: Floats) -> tuple[int, int] | None:
    """The sensor and the sign of the peak that stands furthest out of the noise.

    Any sign will do: it depends on the reference in EEG, and on the side of the source in MEG.
    """
    data = data.astype(float)
    average = data.mean(axis=0)
    error = stats.sem(data, axis=0)
    size = np.abs(average)
    # Only a sensor's largest deflection counts, and not one that is still growing at the edge.
    at = size.argmax(axis=1)
    is_peak = (at > 0) & (at < size.shape[1] - 1)
    rows = np.flatnonzero(is_peak & (size.max(axis=1) > MIN_OVER_BASELINE * before))
    clarity = size[rows, at[rows]] / np.maximum(error[rows, at[rows]], np.finfo(float).tiny ** 0.5)
    least = stats.t.isf(FALSE_ALARMS / (2 * MOMENTS * len(average)), len(data) - 1)
    if not len(rows) or clarity.max() < least:
        return None
    sensor = int(rows[clarity.argmax()])
    return sensor, int(np.sign(average[sensor, at[sensor]]))


def _peak(waves: Floats, rng: np.random.Generator) -> _Peak | None:
    """The maximum of the average of (epochs, `WINDOW`), and of averages of epochs drawn anew."""
    average = waves.mean(axis=0)
    at = int(average.argmax())
    least = stats.t.isf(FALSE_ALARMS_OF_A_KIND, len(waves) - 1) * stats.sem(waves[:, at])
    if at in (0, len(average) - 1) or average[at] <= least:
        return None
    draws = [_latency_ms(rng.choice(waves, len(waves)).mean(axis=0)) for _ in range(DRAWS)]
    return _Peak(_latency_ms(average), float(average[at]), np.array(draws))


def _latency_ms(wave: Floats) -> float:
    at = int(wave.argmax())
    shift = vertex(wave[at - 1 : at + 2]) if 0 < at < len(wave) - 1 else 0.0
    return float(1000 * (TIMES_S[WINDOW[at]] + shift / SFREQ))


def _interval(draws_ms: Floats) -> dict[str, float]:
    return dict(zip(("low_ms", "high_ms"), np.percentile(draws_ms, [2.5, 97.5]), strict=True))
