"""Ways to spoil (channels, samples) in place, given the samples' times, for `plant_site`."""

import numpy as np

from rig.real_dyad import SECONDS, during


def set_to(value, *spans_s, rows=slice(None)):
    def spoil(data, times_s):
        data[rows][:, during(times_s, *spans_s)] = value

    return spoil


def add(wave, span_s, rows=slice(None)):
    def spoil(data, times_s):
        inside = during(times_s, span_s)
        data[rows][:, inside] += wave(times_s[inside], len(data[rows]))

    return spoil


def hum(volts):
    return lambda times_s, _: volts * np.sin(2 * np.pi * 50 * times_s)


def noise(volts):
    return lambda times_s, n_rows: np.random.default_rng(1).normal(0, volts, (n_rows, len(times_s)))


def common_noise(times_s, _):
    return noise(200e-6)(times_s, 1)


def hiss(data, times_s):
    data[:] = noise(3e-4)(times_s, 1) + hum(1e-3)(times_s, 1)


def overdriven(gain, limit, span_s):
    def spoil(data, times_s):
        inside = during(times_s, span_s)
        centred = data[:, inside] - data[:, inside].mean(axis=1, keepdims=True)
        data[:, inside] = np.clip(gain * centred, -limit, limit)

    return spoil


def calibration_signal(data, times_s):
    """A square wave, through gains that differ by a percent, with the amplifier's noise."""
    gains = np.linspace(0.99, 1.01, len(data))
    data[:] = np.outer(gains, 50e-6 * np.sign(np.sin(2 * np.pi * times_s + 1)))
    data += noise(0.5e-6)(times_s, len(data))


def three_bad_channels(data, times_s):
    add(hum(400e-6), (0, SECONDS), rows=slice(3, 4))(data, times_s)
    data[9] = noise(0.2e-6)(times_s, 1)
    add(noise(500e-6), (0, SECONDS), rows=slice(20, 21))(data, times_s)


def scaled(gain):
    def spoil(data, _):
        data *= gain

    return spoil


def looping(n_samples, span_s):
    """The samples just before the span come again and again."""

    def spoil(data, times_s):
        inside = np.flatnonzero(during(times_s, span_s))
        data[:, inside] = data[:, inside[0] - n_samples + np.arange(len(inside)) % n_samples]

    return spoil


def no_cap(data, times_s):
    data[:] = noise(1e-6)(times_s, len(data))


def quiet_room(seed):
    def spoil(data, _):
        data[:] = np.random.default_rng(seed).normal(0, 3e-4, data.shape)

    return spoil
