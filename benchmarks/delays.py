"""How well a hidden amplifier delay of 23 ms is estimated, at each sampling rate.

    python -m benchmarks.delays SPEECH_FOLDER

The two methods are the timecode and the audio loop-back channel. The cost of hours of the latter is
measured too.
"""

import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from dyadlink.sync.delay.by_audio_copy import AudioCopyDelay
from dyadlink.sync.delay.by_timecode import TimecodeDelay
from dyadlink.sync.delay.estimate import fit
from rig.audio_loopback import START_S, ArraySound, copy_of
from rig.trigger_channels import sample, write

DELAYS_S = 0.023 + np.linspace(0, 0.001, 100, endpoint=False)
RATES = (250, 500, 1000, 5000)


def timecode(sfreq):
    """One pulse train each time, against its first edge alone."""
    errors_s = []
    first_s = []
    bounds_s = []
    for seed, delay_s in enumerate(DELAYS_S):
        (train,), changes_s = write(5, sfreq, seed=seed)
        levels, timestamps_s = sample(changes_s, 5, sfreq * 1.0016, delay_s)
        meter = TimecodeDelay(sfreq)
        meter.add_written_train(train)
        meter.add(levels.astype(float), timestamps_s)
        (point,) = meter.points
        errors_s.append(point.delay_s - delay_s)
        bounds_s.append(point.bound_s)
        first_s.append(timestamps_s[levels.argmax()] - train.edges_s[0] - delay_s)
    return errors_s, bounds_s, first_s


def audio_loopback(sounds, sfreq):
    """Through a 6th-order filter and inverted, against the highest peak of a plain correlation."""
    errors_s = []
    plain_s = []
    bounds_s = []
    for sound in sounds:
        for delay_s in DELAYS_S[::37]:
            values, timestamps_s = copy_of(sound, sfreq, delay_s, order=6, rate_error=0)
            values = (
                0.01 * values.std() * np.random.default_rng(0).normal(size=len(values)) - values
            )
            meter = AudioCopyDelay(sfreq, sound)
            meter.add(values, timestamps_s)
            found = fit("audio copy", meter.points)
            errors_s.append(found.delay_s - delay_s)
            bounds_s.append(found.bound_s)
            low = signal.resample_poly(sound.samples, sfreq, sound.sfreq)
            rumble = signal.butter(4, 30, "highpass", fs=sfreq, output="sos")
            peak = np.abs(signal.correlate(values, signal.sosfiltfilt(rumble, low))).argmax()
            plain_s.append((peak - len(low) + 1) / sfreq - delay_s)
    return errors_s, bounds_s, plain_s


class Looped(ArraySound):
    def read(self, start, stop):
        return self.samples.take(np.arange(start, stop), mode="wrap")


def hours(sound, count, drift_ppm=100):
    """The same speech again and again, with timestamps that drift."""
    values, _ = copy_of(sound, 1000, 0.023, rate_error=0)
    meter = AudioCopyDelay(1000, Looped(sound.samples, sound.sfreq))
    tracemalloc.start()
    began_s = time.process_time()
    for first in range(0, round(count * 3600_000), 500):
        at = np.arange(first, first + 500)
        meter.add(values.take(at, mode="wrap"), START_S + at / 1000 * (1 + drift_ppm / 1e6))
    found = fit("audio copy", meter.points)
    print(
        f"{count} h with {drift_ppm} ppm: {found.drift_ppm:.3f} ± {found.drift_bound_ppm:.3f} ppm, "
        f"{time.process_time() - began_s:.0f} s of CPU while memory is traced, "
        f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB at most"
    )


def main():
    read = [soundfile.read(path) for path in sorted(Path(sys.argv[1]).glob("*.[fw][la][av]*"))]
    sounds = [ArraySound(x[: 25 * sfreq], sfreq) for x, sfreq in read if len(x) >= 25 * sfreq]
    methods = {"timecode": timecode, "audio loop-back": partial(audio_loopback, sounds)}
    print("method, Hz: worst error, widest error bound, fraction within it, worst naive error")
    for name, measure in methods.items():
        for sfreq in RATES:
            errors_ms, bounds_ms, plain_ms = 1000 * np.abs(measure(sfreq))
            print(
                f"{name}, {sfreq}: {errors_ms.max():.3f} ms, {bounds_ms.max():.3f} ms, "
                f"{np.mean(errors_ms <= bounds_ms):.0%}, {plain_ms.max():.3f} ms"
            )
    hours(sounds[0], 4.5)


if __name__ == "__main__":
    main()
