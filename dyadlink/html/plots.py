"""What all plots share. Lines differ in shape or dashes too, so that none rests on colour alone."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

# Okabe and Ito's colours.
COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "oxs^v+D"
DASHES = ("-", "--", ":", "-.")
WIDTH_IN = 10
DPI = 130
MAX_LABEL = 28
STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # in a name, a dollar sign is no formula
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "axes.formatter.useoffset": False,
    "grid.alpha": 0.25,
    "legend.fontsize": 8,
}


@contextlib.contextmanager
def drawing(height_in: float) -> Iterator[Figure]:
    """A figure as wide as the page, whatever the user's matplotlibrc says. Call `png` inside."""
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(STYLE)
        warnings.simplefilter("ignore", UserWarning)  # the font may lack a glyph of a name
        yield Figure(figsize=(WIDTH_IN, height_in), dpi=DPI, layout="constrained")


def png(figure: Figure) -> bytes:
    """With a palette, which takes a third of the room."""
    pixels = io.BytesIO()
    picture = io.BytesIO()
    figure.savefig(pixels, format="rgba")
    image = Image.frombytes("RGBA", figure.canvas.get_width_height(), pixels.getvalue())
    image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(picture, "png")
    return picture.getvalue()


def label(text: str, most: int = MAX_LABEL) -> str:
    """A user's text on one short line."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= most else f"{text[: most - 1]}…"
