"""Scalp maps, read back from the axes that they were drawn on."""

import mne
import numpy as np
import pytest

from dyadlink.html import plots
from dyadlink.html.topomaps import Scalp, ScalpMap
from dyadlink.signals import Channel

POSITIONS = mne.channels.make_standard_montage("biosemi32").get_positions()["ch_pos"]
CAP = tuple(Channel(name, "eeg", "volts", tuple(xyz)) for name, xyz in POSITIONS.items())
NAMES = list(POSITIONS)


def draw(channels, values):
    with plots.drawing(2) as figure:
        axes = figure.add_subplot()
        scalp_map = ScalpMap(values, values > 0.5)
        Scalp(channels).draw(axes, scalp_map, plots.colour_scale([values]))
        assert plots.png(figure).startswith(b"\x89PNG")
    return axes


def peak(axes):
    """Returns the map's highest value, and its x and y from -1 to 1."""
    (image,) = axes.images
    pixels = image.get_array()
    row, column = np.unravel_index(pixels.argmax(), pixels.shape)
    side = np.linspace(-1, 1, len(pixels))
    return pixels.max(), side[column], side[row]


def only(name):
    return np.array([float(other == name) for other in NAMES])


def test_a_peak_at_f3_is_drawn_front_left_although_other_channels_have_no_value():
    values = only("F3")
    values[[NAMES.index("O2"), NAMES.index("Cz")]] = np.nan
    height, x, y = peak(draw(CAP, values))
    assert height == pytest.approx(1, abs=0.05)
    assert -0.6 < x < -0.2 < 0.2 < y < 0.6


def test_gradiometers_at_one_position_are_averaged():
    pairs = tuple(Channel(f"{c.name} {n}", "grad", "", c.loc) for n in (1, 2) for c in CAP)
    height, x, y = peak(draw(pairs, np.append(only("P4"), 0 * only("P4"))))
    assert height == pytest.approx(0.5, abs=0.03)
    assert y < 0 < x


def test_a_channel_with_no_position_does_not_colour_the_map():
    cap = (*CAP, Channel("extra", "eeg", "volts"))
    height, _, _ = peak(draw(cap, np.append(np.zeros(len(CAP)), 1)))
    assert height == 0


@pytest.mark.parametrize(
    ("channels", "values"),
    [
        (tuple(Channel(name, "eeg", "volts") for name in NAMES), only("Cz")),
        (CAP[:5], np.arange(5.0)),
        (CAP, np.where(only("Cz"), 1, np.nan)),
        (CAP, np.full(len(CAP), np.nan)),
    ],
    ids=["no positions", "five channels", "one value", "no value"],
)
def test_with_too_few_positions_or_values_each_channel_is_a_dot(channels, values):
    axes = draw(channels, values)
    assert not axes.images
    assert len(axes.collections[0].get_offsets()) == len(channels)


def test_what_has_no_value_does_not_look_like_zero():
    nothing = draw(CAP, np.full(len(CAP), np.nan))
    zeros = draw(CAP[:5], np.zeros(5))
    assert [text.get_text() for text in nothing.texts] == ["not computed"]
    assert not zeros.texts
    missing, zero = (axes.collections[0].get_facecolors()[0] for axes in (nothing, zeros))
    assert missing[3] == 1
    assert abs(missing - zero).max() > 0.3

    one_missing = draw(CAP, np.where(only("F3"), np.nan, 0))
    ((x, y),) = one_missing.collections[-2].get_offsets()
    assert x < 0 < y
