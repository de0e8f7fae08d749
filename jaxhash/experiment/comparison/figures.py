"""The figures of a comparison, each with its protocol written under it."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxhash.base.text import printable
from jaxhash.experiment.comparison.tables import Mean
from jaxhash.experiment.drawing import new_axes

_MARKERS = "osD^vP"


def curves(rows: Mapping[str, Mapping[int, Mean]], x: str, y: str, caption: str) -> Axes:
    """A line for each model, listed from the highest down. Ours are solid."""
    axes = new_axes(x, y, size=(8.6, 5))
    colours = colormaps["tab20"].colors  # type: ignore[attr-defined]
    for number, (label, scores) in enumerate(rows.items()):
        columns = sorted(scores)
        style = "-" if label.startswith("S2D") else "--"
        colour = (colours[::2] + colours[1::2])[len(rows) - 1 - number]
        values = [scores[column].mean for column in columns]
        axes.plot(
            columns, values, style + _MARKERS[number % 6], color=colour, label=label, markersize=4
        )
    if x == "bits":
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.set_xticks(columns, map(str, columns))
    axes.grid(alpha=0.25)
    lines = sorted(axes.lines, key=lambda line: -np.asarray(line.get_ydata())[-1])
    axes.legend(handles=lines, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize=9)
    return _captioned(axes, caption)


def heat_map(
    scores: np.ndarray, x: tuple[str, Sequence[float]], y: tuple[str, Sequence[float]], caption: str
) -> Axes:
    axes = new_axes(x[0], y[0], size=(8.6, 4.4))
    highest = np.nan_to_num(scores).max()
    axes.imshow(scores, origin="lower", aspect="auto", cmap="Blues", vmin=0, vmax=highest)
    axes.set_xticks(range(len(x[1])), [f"{value:g}" for value in x[1]])
    axes.set_yticks(range(len(y[1])), [f"{value:g}" for value in y[1]])
    for (row, column), score in np.ndenumerate(scores):
        colour = "white" if score > 0.6 * highest else "black"
        axes.text(column, row, str(Mean(score, None)), color=colour, ha="center", va="center")
    return _captioned(axes, caption)


def _captioned(axes: Axes, caption: str) -> Axes:
    text = textwrap.fill(printable(caption), 135)
    axes.figure.supxlabel(text, fontsize=8, x=0.01, ha="left", parse_math=False)
    return axes
