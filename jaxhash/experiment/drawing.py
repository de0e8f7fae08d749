"""Figures in one style, made without pyplot and its global state."""

import io
import warnings

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

SYMBOLS = {"alpha": "α", "beta": "β", "lam": "λ"}


def new_axes(x: str, y: str, size: tuple[float, float] = (4.6, 3.3)) -> Axes:
    axes = Figure(figsize=size, layout="constrained").subplots()
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def use_log_scale(*sides: Axis) -> None:
    """With plain numbers as labels, since typesetting powers of ten takes most of the time."""
    for side in sides:
        side.axes.set(**{f"{side.axis_name}scale": "log"})  # type: ignore[attr-defined]
        side.set_major_formatter("{x:g}")
        side.set_minor_locator(NullLocator())
        low, high = side.get_data_interval()
        if high < 100 * low:
            side.set_major_locator(LogLocator(subs=(1, 2, 5)))


def png(axes: Axes) -> bytes:
    return _saved(axes, "png", {"Software": None})


def pdf(axes: Axes) -> bytes:
    with rc_context({"pdf.fonttype": 42}):  # many publishers refuse the default, Type 3 fonts
        return _saved(axes, "pdf", {"Creator": None, "Producer": None, "CreationDate": None})


def _saved(axes: Axes, kind: str, metadata: dict[str, None]) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")  # a script with no font
        axes.figure.savefig(buffer, format=kind, dpi=130, metadata=metadata)  # type: ignore[union-attr]
    return buffer.getvalue()
