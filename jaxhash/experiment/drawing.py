"""Figures in one style, made without pyplot and its global state."""

import io
import warnings

from matplotlib.axes import Axes
from matplotlib.figure import Figure

SYMBOLS = {"alpha": "α", "beta": "β", "lam": "λ"}


def new_axes(x: str, y: str, size: tuple[float, float] = (4.6, 3.3)) -> Axes:
    axes = Figure(figsize=size, layout="constrained").subplots()
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def png(axes: Axes) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # a script with no font
        axes.figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})  # type: ignore[union-attr]
    return buffer.getvalue()
