"""What a comparison writes: tables as Markdown, CSV and LaTeX, and figures.

Each states its protocol and the chance level.
"""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxhash.base.files import replacing, write_text
from jaxhash.base.text import (
    csv_table,
    latex_table,
    markdown,
    markdown_table,
    plain_table,
    printable,
)
from jaxhash.experiment.comparison.config import CompareSettings
from jaxhash.experiment.comparison.grids import ALPHAS, DECADES, Cells, Grid, GridRow
from jaxhash.experiment.drawing import SYMBOLS, new_axes, png
from jaxhash.experiment.protocol import Record, describe, metric_name
from jaxhash.experiment.task import Task

_MARKERS = "osD^vP"


class Mean(NamedTuple):
    """A mean score over the seeds. It is NaN if one failed, since the rest would look too good."""

    mean: float
    deviation: float | None

    def __str__(self) -> str:
        if np.isnan(self.mean):
            return "failed"
        return f"{self.mean:z.3f}" + ("" if self.deviation is None else f" ± {self.deviation:.3f}")


class ResultTable(NamedTuple):
    """Results as formatted cells for people, and as plain numbers for CSV."""

    caption: str
    shown: list[list[str]]
    records: list[dict[str, Any]]


def write_grid(stem: Path, grid: Grid, cells: Cells, protocol: Record) -> str:
    """Write an experiment's files, and give its table as text."""
    table, figure = _tabulate(grid, cells, protocol), None
    if grid.drawn:
        rows = {row.label: _means(row, cells) for row in grid.rows}
        metric = metric_name(grid.rows[0].score, protocol)
        figure = _curves(rows, grid.axis, metric, table.caption)
    return _write(stem, table, figure, protocol)


def write_sensitivity(
    settings: CompareSettings, protocol: Record, validation: Task, other: str, scores: np.ndarray
) -> str:
    """As `write_grid`, for the `scores` with α by row and `other` by column."""
    metric, symbol, chance = metric_name("precision", protocol), SYMBOLS[other], validation.chance()
    subject = (
        f"{metric} of S2DHMLR's paper preset by α and {symbol}, at {settings.focus_bits} bits; "
        f"one run, on {len(validation.split.query):,} validation queries from the training rows"
    )
    shown = [["α", *(f"{symbol} = {value:g}" for value in DECADES)]]
    shown += [
        [f"{a:g}", *(str(Mean(x, None)) for x in row)]
        for a, row in zip(ALPHAS, scores, strict=True)
    ]
    records = [
        {"alpha": ALPHAS[row], other: DECADES[column], metric: float(score), "chance": chance}
        for (row, column), score in np.ndenumerate(scores)
    ]
    table = ResultTable(_caption(subject, protocol, chance), shown, records)
    figure = _heat_map(scores, (symbol, DECADES), ("α", ALPHAS), table.caption)
    return _write(settings.folder / f"sensitivity-{other}", table, figure, protocol)


def _means(row: GridRow, cells: Cells) -> dict[int, Mean]:
    result, key = {}, row.direction or row.score
    for column, seeds in row.columns.items():
        if scores := [(cells.get(cell) or {}).get(key, np.nan) for cell in seeds]:
            deviation = float(np.std(scores, ddof=1)) if len(scores) > 1 else None
            result[column] = Mean(float(np.mean(scores)), deviation)
    return result


def _tabulate(grid: Grid, cells: Cells, protocol: Record) -> ResultTable:
    first, learned = grid.rows[0], protocol["database_codes"] == "learned"
    metric, seeds = metric_name(first.score, protocol), len(next(iter(first.columns.values())))
    chance = np.mean([x["chance"] for row in grid.rows for x in _scored(row, cells)] or np.nan)
    header = ["method", *(f"T = {x}" if grid.axis == "T" else f"{x} bits" for x in first.columns)]
    header = ["direction"] * bool(first.direction) + header
    header += ["database codes"] * learned
    header += [f"training at {first.timing.keywords['bits']} bits"] if first.timing else []
    shown, records = [header], []
    for row in grid.rows:
        scores = _means(row, cells)
        codes = next((record["database_codes"] for record in _scored(row, cells)), "")
        seconds = row.timing and (cells.get(row.timing) or {}).get("seconds")
        line = [row.label, *(str(scores.get(column, "")) for column in row.columns)]
        line += [codes] * learned + ([f"{seconds:.2f} s" if seconds else ""] if row.timing else [])
        shown.append([row.direction, *line] if row.direction else line)
        for column, (mean, deviation) in scores.items():
            record = {"method": row.label, grid.axis: column, "metric": metric, "runs": seeds}
            record |= {"mean": None if np.isnan(mean) else mean, "deviation": deviation}
            record |= {"direction": row.direction} if row.direction else {}
            if row.timing:
                record["training_seconds"] = (
                    seconds if column == row.timing.keywords["bits"] else None
                )
            records.append(record | {"database_codes": codes, "chance": float(chance)})
    spread = f"mean ± deviation of {seeds} runs" if seeds > 1 else "one run"
    spread += "; the mean over the directions" * ("views" in protocol and not first.direction)
    return ResultTable(
        _caption(f"{metric} {grid.subject}; {spread}", protocol, chance), shown, records
    )


def _caption(subject: str, protocol: Record, chance: Any) -> str:
    return f"{subject}. {describe(protocol)}. Chance: {chance:z.3f}."


def _write(stem: Path, table: ResultTable, figure: Axes | None, protocol: Record) -> str:
    rows = [[*record.values(), describe(protocol)] for record in table.records]
    texts = {
        ".md": f"{markdown(table.caption)}\n\n{markdown_table(table.shown)}\n",
        ".csv": csv_table([[*table.records[0], "protocol"], *rows]),
        ".tex": latex_table(table.shown, table.caption) + "\n",
    }
    for suffix, text in texts.items():
        write_text(stem.with_suffix(suffix), text)
    suffixes = list(texts)
    if figure is not None:
        suffixes.append(".png")
        with replacing(stem.with_suffix(".png")) as file:
            file.write(png(figure))
    written = f"wrote {stem} as {', '.join(suffixes)}"
    return "\n".join([printable(table.caption), plain_table(table.shown), printable(written)])


def _scored(row: GridRow, cells: Cells) -> Sequence[Record]:
    records = (cells.get(cell) for seeds in row.columns.values() for cell in seeds)
    return [record for record in records if record and "failure" not in record]


def _curves(rows: Mapping[str, Mapping[int, Mean]], x: str, y: str, caption: str) -> Axes:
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


def _heat_map(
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
