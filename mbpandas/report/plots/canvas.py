"""Shared plotting helpers. They style each artist and never change matplotlib's settings."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from mbpandas.design.design import Design, arm_titles
from mbpandas.errors import BalancingError
from mbpandas.formats.escape import one_line

# Okabe and Ito's palette is safe for colour-blind readers. Markers also tell series apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
GUIDE = "#555555"  # the grey of reference lines
MAX_LABEL_LENGTH = 42  # in characters; longer names would crowd out the plot
# More points than this in a curve cannot be seen, and only make the file large.
MOST_POINTS = 2_000


def look(position: int) -> tuple[str, str]:
    """Return the colour and the marker of the series at ``position``."""
    return COLOURS[position % len(COLOURS)], MARKERS[position % len(MARKERS)]


def axes(ax: Any, height: float = 4.0, width: float = 6.4) -> Any:
    """Return the user's Axes, or new ones."""
    if ax is not None and not hasattr(ax, "plot"):
        raise BalancingError(f"ax= must be one matplotlib Axes, not a {type(ax).__name__}.")
    return panels(1, height, width)[0] if ax is None else ax


def panels(count: int, height: float, width: float = 6.4) -> list[Any]:
    """Return new Axes, one above the other."""
    from matplotlib import pyplot

    figure, grid = pyplot.subplots(
        count, figsize=(width, height), layout="constrained", sharex=True, squeeze=False
    )
    vars(figure)["_repr_mimebundle_"] = partial(_close_if_inline, figure)
    for ax in grid[:, 0]:
        ax.spines[["top", "right"]].set_visible(False)
    return list(grid[:, 0])


def _close_if_inline(figure: Any, **options: Any) -> dict[str, Any]:
    """Close a figure that a notebook displays as a cell's value, so it is not shown twice."""
    from matplotlib import get_backend, pyplot

    if "inline" in get_backend():
        pyplot.close(figure)
    return {}


def shortened(name: Any) -> str:
    """Cut the middle from a name that would crowd out the plot."""
    text = one_line(str(name))
    half = MAX_LABEL_LENGTH // 2
    return text if len(text) <= MAX_LABEL_LENGTH else f"{text[: half - 1]}…{text[-half:]}"


def arm_labels(design: Design) -> list[str]:
    """Return the arms' titles, short enough for a legend."""
    return [shortened(title) for title in arm_titles(design)]


def literal(*texts: Any) -> None:
    """Keep matplotlib from reading a $ in these Text objects as mathematics."""
    for text in texts:
        text.set(parse_math=False, usetex=False)


def finish(ax: Any, x: str, y: str, handles: Sequence[Any] = (), columns: int = 2) -> Any:
    """Label the Axes, put a legend above them where it hides no data, and return the Figure."""
    literal(ax.set_xlabel(x), ax.set_ylabel(y))
    if handles:
        # The labels are set afterwards, since a legend skips any that start with an underscore.
        legend = ax.legend(
            handles,
            [" "] * len(handles),
            loc="lower center",
            bbox_to_anchor=(0.5, 1.0),
            ncols=columns,
            frameon=False,
            fontsize="small",
        )
        for text, handle in zip(legend.get_texts(), handles, strict=True):
            text.set_text(handle.get_label())
            literal(text)
    return ax.get_figure(root=True)
