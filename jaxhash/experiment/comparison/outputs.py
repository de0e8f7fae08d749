"""What a comparison writes: tables as Markdown, CSV and LaTeX, and figures.

Each caption states the protocol and the chance level, and is never a part of the picture.
"""

import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxhash.base.files import replacing, write_text
from jaxhash.base.text import latex_figure, markdown, printable
from jaxhash.experiment.comparison.cells import Cells
from jaxhash.experiment.comparison.config import CompareSettings
from jaxhash.experiment.comparison.grids import Grid, GridRow
from jaxhash.experiment.comparison.sensitivity import Surface
from jaxhash.experiment.comparison.significance import LEVEL, Mean, against_the_best
from jaxhash.experiment.comparison.tables import (
    Column,
    Entry,
    ResultTable,
    keep_for_joining,
    side_by_side,
    slug,
    write_table,
)
from jaxhash.experiment.drawing import SYMBOLS, new_axes, pdf, png
from jaxhash.experiment.protocol import Record, describe, metric_name
from jaxhash.experiment.scoring import Scorer

_MARKERS = "osD^vP"
_LEAST_CONTRAST = 0.1  # the range of a heat map's colours, so that noise does not look like much
_HEADINGS = {"bits": "{} bits", "recall": "recall {}", "T": "T = {}"}

_WHY_COLLAPSED = (
    " That comes from the published method, and is no numerical fault: its labels in ±1 are mostly "
    "−1 for every item, so one code for all fits them well."
)

Means = dict[float, Mean]  # a row's, by column


def write_grid(
    settings: CompareSettings, name: str, grid: Grid, cells: Cells, protocol: Record
) -> str:
    """Write an experiment's files, and give its table as text."""
    first, stem = grid.rows[0], settings.folder / name
    by_metric: dict[str, list[GridRow]] = defaultdict(list)
    for row in grid.rows:
        score = row.score.removesuffix("_asymmetric")
        metric = "precision" if grid.axis == "recall" else metric_name(score, protocol)
        by_metric[metric].append(row)
    parts = {metric: grid._replace(rows=rows) for metric, rows in by_metric.items()}
    means = {metric: _means(part, cells) for metric, part in parts.items()}
    chance = np.mean([x["chance"] for row in grid.rows for x in _scored(row, cells)] or np.nan)
    has_spread = settings.seeds > 1 and not np.isnan(chance)
    entrants = [seeds[0].entrant for row in grid.rows for seeds in row.columns.values() if seeds]
    given = [entrant.given for entrant in entrants]

    def caption(with_spread: str) -> str:
        runs = "one run" if settings.seeds == 1 else f"{settings.seeds} runs"
        said = [f"{', '.join(parts)} {grid.subject}"]
        said += [with_spread.format(runs) if has_spread else runs]
        said += ["the mean over the directions"] * ("views" in protocol and not first.direction)
        return _caption("; ".join(said) + _fixed(settings.options, given), protocol, chance)

    def table(is_brief: bool) -> ResultTable:
        """A brief one has no deviations and no times, which leaves room for other tables."""
        tables = []
        for metric, part in parts.items():
            common = {"metric": metric, "runs": settings.seeds}
            records = _records(part, means[metric], cells, common, float(chance), protocol)
            columns, key = _columns(part, means[metric], is_brief), _key(means[metric], first)
            title = metric if len(parts) > 1 else ""
            tables.append((title, ResultTable("", _names(part), columns, records, key)))
        whole = side_by_side(
            tables, caption("mean of {}" if is_brief else "mean ± deviation of {}")
        )
        is_learned = protocol["database_codes"] == "learned"
        return whole._replace(
            columns=whole.columns + _facts(part.rows, cells, is_learned, is_brief)
        )

    if name == "table":
        keep_for_joining(settings.folder, table(is_brief=True))
    if not grid.drawn:
        return write_table(stem, table(is_brief=False), name)
    ((metric, curves),) = means.items()
    below = caption("mean of {}, with error bars of one standard deviation")
    return _write_with_figure(stem, table(is_brief=False), _curves(grid, curves, metric), below)


def write_sensitivity(
    settings: CompareSettings, protocol: Record, surface: Surface, scorer: Scorer, measured: Any
) -> str:
    """As `write_grid`, for what `Surface.measured` gave."""
    (scores, collapsed), space = measured, surface.space
    metric, chance = metric_name("precision", protocol), scorer.chance()
    (down, rows), (across, columns) = (
        (SYMBOLS.get(name, name), [f"{x:g}" if isinstance(x, float) else str(x) for x in values])
        for name, values in space.choices.items()
    )
    subject = (
        f"{metric} of {surface.title} by {down} and {across}, at {settings.focus_bits} bits; "
        f"one run, on {len(scorer.task.split.query):,} validation queries "
        f"from the training rows{_fixed(space.fixed, [space.fixed])}"
    )
    caption = _caption(subject, protocol, chance)
    if collapsed.any():
        caption += " A star marks where nine tenths of the items have one code."
        caption += _WHY_COLLAPSED if space.preset else ""
    texts = np.vectorize(lambda score: str(Mean(score)))(scores) + np.where(collapsed, "*", "")
    records = [
        {**point, metric: float(score), "collapsed": bool(star), "chance": chance}
        | {"protocol": describe(protocol)}
        for point, score, star in zip(surface.points, scores.flat, collapsed.flat, strict=True)
    ]
    shown = [
        Column(f"{across} = {value}", [*map(Entry, column)])
        for value, column in zip(columns, texts.T.tolist(), strict=True)
    ]
    table = ResultTable(caption, [[name] for name in (down, *rows)], shown, records)
    figure = _heat_map(scores, texts, (across, columns), (down, rows))
    stem = settings.folder / f"sensitivity-{slug(surface.name)}"
    return _write_with_figure(stem, table, figure, caption)


def _means(grid: Grid, cells: Cells) -> list[Means]:
    """Each row's. A row competes with those of the same direction."""
    contests: dict[tuple[str | None, float], dict[int, list[float]]] = defaultdict(dict)
    for number, row in enumerate(grid.rows):
        for column, seeds in row.columns.items():
            stored = [cells.score(x, row) for x in seeds]
            if scores := [x[str(column)] if isinstance(x, dict) else x for x in stored]:
                contests[row.direction, column][number] = scores
    means: list[Means] = [{} for _ in grid.rows]
    for (_, column), rows in contests.items():
        for number, mean in zip(rows, against_the_best(list(rows.values())), strict=True):
            means[number][column] = mean
    return means


def _names(grid: Grid) -> list[list[str]]:
    if grid.rows[0].direction:
        return [["direction", "method"], *([str(x.direction), x.label] for x in grid.rows)]
    return [["method"], *([row.label] for row in grid.rows)]


def _columns(grid: Grid, means: list[Means], is_brief: bool) -> list[Column]:
    def entry(mean: Mean | None) -> Entry:
        if mean is None:
            return Entry()
        return Entry(str(Mean(mean.mean) if is_brief else mean), mean.is_best, mean.rivals_the_best)

    return [
        Column(_HEADINGS[grid.axis].format(column), [entry(row.get(column)) for row in means])
        for column in grid.rows[0].columns
    ]


def _facts(rows: list[GridRow], cells: Cells, is_learned: bool, is_brief: bool) -> list[Column]:
    """The columns that follow the scores."""
    columns = [Column("database codes", [Entry(_kind_of_codes(x, cells)) for x in rows])]
    columns *= is_learned
    if (timing := rows[0].timing) and not is_brief:
        times = [Entry(f"{x:.2f} s" if (x := _seconds(row, cells)) else "") for row in rows]
        columns.append(Column(f"training at {timing.bits} bits", times))
    return columns


def _records(
    grid: Grid, means: list[Means], cells: Cells, common: Record, chance: float, protocol: Record
) -> list[Record]:
    records = []
    for row, scores in zip(grid.rows, means, strict=True):
        codes, seconds = _kind_of_codes(row, cells), _seconds(row, cells)
        for column, (mean, deviation, _, p_value) in scores.items():
            record = {"method": row.label, grid.axis: column, **common}
            record |= {"mean": None if np.isnan(mean) else mean, "deviation": deviation}
            record |= {"direction": row.direction} if row.direction else {}
            if row.timing:
                record["training_seconds"] = seconds if column == row.timing.bits else None
            record |= {"database_codes": codes, "chance": chance, "p_value": p_value}
            records.append(record | {"protocol": describe(protocol)})
    return records


def _key(means: list[Means], first: GridRow) -> str:
    """What the bold type and the daggers mean."""
    others = [x for row in means for x in row.values() if x.deviation is not None and not x.is_best]
    key = f" The best score of each column{' and direction' * bool(first.direction)} is in bold."
    if any(mean.p_value is not None for mean in others):
        key += (
            " A dagger marks what is not significantly worse (two-sided paired t-test over the "
            f"runs, with Holm's correction over all pairs of rows, at the {LEVEL} level)."
        )
    if any(mean.p_value is None for mean in others):
        key += " A gap to the best that is the same in every run is not tested."
    return key


def _fixed(options: Mapping[str, Any], given: Sequence[Mapping[str, Any]]) -> str:
    """For a caption: the user's options, if some row was given them and none another value."""
    pairs = [
        f"{name}={value}"
        for name, value in options.items()
        if {each[name] for each in given if name in each} == {value}
    ]
    return f"; {', '.join(pairs)} where it applies" if pairs else ""


def _caption(subject: str, protocol: Record, chance: Any) -> str:
    return f"{subject}. {describe(protocol)}. Chance: {chance:z.3f}."


def _write_with_figure(stem: Path, table: ResultTable, axes: Axes, caption: str) -> str:
    for suffix, picture in {".png": png(axes), ".pdf": pdf(axes)}.items():
        with replacing(stem.with_suffix(suffix)) as file:
            file.write(picture)
    write_text(stem.with_suffix(".figure.tex"), latex_figure(stem.name, caption) + "\n")
    shown = f"\n![{stem.name}]({stem.name}.png)\n\n{markdown(caption)}\n"
    return write_table(stem, table, stem.name, shown) + ", .figure.tex, .png, .pdf"


def _scored(row: GridRow, cells: Cells) -> Sequence[Record]:
    records = (cells.get(cell) for seeds in row.columns.values() for cell in seeds)
    return list(filter(None, records))


def _kind_of_codes(row: GridRow, cells: Cells) -> str:
    return next((record["database_codes"] for record in _scored(row, cells)), "")


def _seconds(row: GridRow, cells: Cells) -> float | None:
    return cells.get(row.timing).get("training_seconds") if row.timing else None


def _curves(grid: Grid, means: list[Means], metric: str) -> Axes:
    """A line for each model, listed from the highest down. The baselines' are dashed."""
    axes = new_axes(grid.axis, metric, size=(7.6, max(3.8, 0.24 * len(means))))
    pairs = colormaps["tab20"].colors  # type: ignore[attr-defined]
    colours, columns, lines = pairs[::2] + pairs[1::2], sorted(means[0]), []
    for number, (row, scores) in enumerate(zip(grid.rows, means, strict=True)):
        entrant = row.columns[columns[0]][0].entrant
        style = ("--" if entrant.is_baseline else "-") + _MARKERS[number % len(_MARKERS)]
        look = {"color": colours[(len(means) - 1 - number) % len(colours)], "markersize": 4}
        values, spreads = np.array([scores[column][:2] for column in columns], float).T
        (line,) = axes.plot(columns, values, style, **look)
        axes.errorbar(columns, values, spreads, fmt="none", capsize=2, linewidth=0.8, **look)
        lines.append((-np.nan_to_num(values).mean(), number, line))
    if grid.axis == "bits":
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.set_xticks(columns, map(str, columns))
    axes.grid(alpha=0.25)
    _, order, handles = zip(*sorted(lines), strict=True)
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    legend = axes.legend(handles, ["."] * len(order), frameon=False, fontsize=9, **place)
    # Set afterwards, or Matplotlib would drop a title that starts with _ and typeset one with $.
    for text, number in zip(legend.get_texts(), order, strict=True):
        text.set(text=textwrap.fill(printable(grid.rows[number].label), 32), parse_math=False)
    return axes


def _heat_map(
    scores: np.ndarray, texts: np.ndarray, x: tuple[str, list[str]], y: tuple[str, list[str]]
) -> Axes:
    axes = new_axes(x[0], y[0], size=(7.6, 3.8))
    highest = np.nan_to_num(scores).max()
    lowest = min(np.nan_to_num(scores, nan=highest).min(), highest - _LEAST_CONTRAST)
    axes.imshow(scores, origin="lower", aspect="auto", cmap="Blues", vmin=lowest, vmax=highest)
    axes.set_xticks(range(len(x[1])), x[1], parse_math=False)
    axes.set_yticks(range(len(y[1])), y[1], parse_math=False)
    for (row, column), score in np.ndenumerate(scores):
        colour = "white" if score > 0.4 * lowest + 0.6 * highest else "black"
        axes.text(column, row, str(texts[row, column]), color=colour, ha="center", va="center")
    return axes
