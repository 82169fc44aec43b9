"""What all figures share: colours, layout, safe labels and saving. No global Matplotlib setting changes."""

import io
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ietdmfc.base.exceptions import check_choice
from ietdmfc.base.output.files import StrPath, atomic_path
from ietdmfc.base.output.notation import Label, printable

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#7F7F7F")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
DASHES = ("-", "--", "-.", ":")

# Without dates and random ids, the same figure is the same bytes.
_METADATA: dict[str, dict[str, None]] = {".png": {}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}


class _Figure(Figure):
    """A figure that a notebook displays although pyplot does not know of it."""

    def _repr_png_(self: Figure) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, *, width: float = 4.4, height: float = 3.3, **options: Any
) -> tuple[Figure, NDArray[Any]]:
    """A figure with panels of ``width`` by ``height`` inches, and its axes as a (row, column) array."""
    figure = _Figure(figsize=(width * columns, height * rows), layout="constrained")
    FigureCanvasAgg(figure)
    axes = np.asarray(figure.subplots(rows, columns, squeeze=False, **options))
    for ax in axes.flat:
        ax.set_prop_cycle(color=COLOURS)
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="0.92")
        ax.set_axisbelow(True)
    return figure, axes


def axes_or_new(ax: Axes | None, *, width: float = 6.0, height: float = 4.0) -> Axes:
    """``ax``, or else the axes of a new figure."""
    return ax if ax is not None else new_panels(1, 1, width=width, height=height)[0]


def new_panels(count: int, columns: int, **options: Any) -> list[Axes]:
    """The ``count`` panels of a new figure, row by row. ``options`` go to `new_figure`."""
    figure, grid = new_figure(-(-count // columns), columns, **options)
    panels = list(grid.flat)
    for spare in panels[count:]:
        spare.remove()
    # A notebook then shows the plot where it would show the name of the axes.
    vars(panels[0])["_repr_png_"] = partial(_Figure._repr_png_, figure)
    return panels[:count]


def label(text: object, most: int = 60) -> str:
    """A user's text as a label: not read as mathematics, not hidden from a legend, and not too long.

    A `Label` is shown as it was written, with its mathematics.
    """
    shown = printable(text)
    if isinstance(text, Label):
        return shown
    shown = shown if len(shown) <= most else shown[: most - 1] + "…"
    return (" " if shown.startswith("_") else "") + shown.replace("$", r"\$")


def save_figure(figure: Figure, path: StrPath, *, overwrite: bool = False) -> None:
    """Write ``figure`` atomically as .png, .pdf or .svg."""
    suffix = Path(path).suffix.lower()
    check_choice("suffix for a figure,", suffix, _METADATA)
    fixed_ids = rc_context({"svg.hashsalt": "ietdmfc"})
    with atomic_path(path, overwrite=overwrite) as scratch, fixed_ids, warnings.catch_warnings():
        # The box that stands for a character outside the font is warning enough.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(scratch, format=suffix[1:], dpi=160, metadata=_METADATA[suffix])
