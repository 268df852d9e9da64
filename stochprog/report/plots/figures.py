"""What all plots share. None of it goes through pyplot, so no figure is kept and no window opens."""

import base64
import html
import io
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from stochprog.errors import ModelError
from stochprog.results.markup import element, printable
from stochprog.results.summary import show_number

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
"""Okabe and Ito's, which people with colour blindness tell apart."""
BLUE, RED, DARK = COLOURS[0], COLOURS[1], COLOURS[-1]
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For a text that holds a user's name, in which a dollar sign is no formula."""


class NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Without pyplot, a notebook does not know how to show a figure."""
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def axes_or_new(ax: Any, size: tuple[float, float] = (6.4, 4.0)) -> Any:
    if ax is None:
        ax = NotebookFigure(figsize=size, layout="constrained").add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, Axes):
        raise ModelError(f"ax must be one Matplotlib Axes, such as figure.gca(), not a {type(ax).__name__}")
    return ax


def page_axes() -> Any:
    """So small that its text can be read at the width of a phone."""
    return axes_or_new(None, (4.4, 3.2))


def shortened(name: str, most: int = 40) -> str:
    name = " ".join(printable(name).split("\n"))
    return name if len(name) <= most else f"{name[: most // 2]}…{name[1 - most // 2 :]}"


def finish(ax: Any, x: str, y: str) -> Figure:
    """Names the axes, and returns the whole figure."""
    ax.set_xlabel(shortened(x, 60), **AS_TYPED)
    ax.set_ylabel(shortened(y), **AS_TYPED)
    return ax.figure.figure


def plain_ticks(axis: Any) -> None:
    """Whole values, with no offset or power in a corner."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: show_number(value, 10)))


def legend(ax: Any, handles: Sequence[Any], names: Sequence[str], columns: int = 2) -> None:
    """Above the axes, where it hides nothing."""
    blank = ["."] * len(names)  # Matplotlib would drop a name that starts with an underscore
    box = ax.legend(
        handles, blank, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False,
        fontsize="small", borderaxespad=0.2, columnspacing=1.2,
    )  # fmt: skip
    for label, name in zip(box.get_texts(), names, strict=True):
        label.set(text=name, **AS_TYPED)


def embedded(figure: Figure, caption: str) -> str:
    """The figure as HTML that needs no other file."""
    image = io.BytesIO()
    # Text is left to the browser, which has the letters that Matplotlib's font lacks.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "0"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
    picture = f'<img alt="{html.escape(printable(caption))}" src="{source}">'
    return f"<figure>{picture}{element('figcaption', caption)}</figure>"
