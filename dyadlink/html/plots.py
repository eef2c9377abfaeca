"""The style, size and colours that all plots share.

Lines differ in marker or dashes as well as in colour, so that none depends on colour alone.
"""

import contextlib
import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image

from dyadlink.html.parts import Drawing
from dyadlink.signals import Floats

# Okabe and Ito's palette, which is safe for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "oxs^v+D"
DASHES = ("-", "--", ":", "-.")
DIVERGING = "RdBu_r"
SEQUENTIAL = "viridis"
# For a value that is missing. It is on neither scale, whereas white is the diverging one's zero.
MISSING_COLOUR = "#999999"
WIDTH_IN = 10
DPI = 130
# Of what a PDF holds as pixels, such as a scalp map's colours.
PAPER_DPI = 300
PALETTE_SIZE = 256
MAX_LABEL = 28
STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a dollar sign in a name does not start a formula
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "axes.formatter.useoffset": False,
    "grid.alpha": 0.25,
    "legend.fontsize": 8,
    "pdf.fonttype": 42,  # TrueType: journals refuse Type 3 fonts, and editors cannot change them
}


@contextlib.contextmanager
def drawing(height_in: float) -> Iterator[Figure]:
    """Yields a figure as wide as the page, in our style whatever the user's matplotlibrc says.

    Call `png` inside the `with` block, while the style holds.
    """
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(STYLE)
        warnings.simplefilter("ignore", UserWarning)  # the font may lack a glyph of a name
        yield Figure(figsize=(WIDTH_IN, height_in), dpi=DPI, layout="constrained")


def png(figure: Figure) -> bytes:
    """Returns the figure as a PNG with a palette, which is a third of the size of a full one."""
    pixels = io.BytesIO()
    figure.savefig(pixels, format="rgba")
    image = Image.frombytes("RGBA", figure.canvas.get_width_height(), pixels.getvalue())
    quantized = image.convert("RGB").quantize(PALETTE_SIZE, Image.Quantize.MAXCOVERAGE)
    file = io.BytesIO()
    quantized.save(file, "png")
    return file.getvalue()


def png_and_pdf(figure: Figure) -> Drawing:
    """Returns the figure for the page and for a paper. Like `png`, it needs the style to hold."""
    pixels = png(figure)
    figure.set_layout_engine(None)  # keeps the PNG's layout, which took half of its time
    file = io.BytesIO()
    # With no date, the same results give the same bytes.
    figure.savefig(file, format="pdf", dpi=PAPER_DPI, metadata={"CreationDate": None})
    return Drawing(pixels, file.getvalue())


def label(text: str, max_length: int = MAX_LABEL) -> str:
    """Fits a user's text on one short line."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    if len(printable) <= max_length:
        return printable
    return f"{printable[: max_length - 1]}…"


def colour_scale(arrays: Sequence[Floats], is_signed: bool = True) -> ScalarMappable:
    """Returns one scale for all the arrays: centred on zero if signed, and else from zero."""
    values = np.concatenate([array.ravel() for array in arrays])
    largest = float(abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    colour_map = matplotlib.colormaps[DIVERGING if is_signed else SEQUENTIAL]
    norm = Normalize(-largest if is_signed else 0, largest)
    return ScalarMappable(norm, colour_map.with_extremes(bad=MISSING_COLOUR))
