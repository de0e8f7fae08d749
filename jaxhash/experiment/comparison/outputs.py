"""What a comparison writes: tables as Markdown, CSV and LaTeX, and figures.

Each caption states the protocol and the chance level, and is never a part of the picture.
"""

import textwrap
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxhash.base.files import replacing, write_text
from jaxhash.base.text import (
    Places,
    csv_table,
    latex_figure,
    latex_table,
    markdown,
    markdown_table,
    plain_table,
    printable,
)
from jaxhash.experiment.comparison.cells import Cells
from jaxhash.experiment.comparison.config import CompareSettings
from jaxhash.experiment.comparison.grids import ALPHAS, DECADES, Entrant, Grid, GridRow
from jaxhash.experiment.comparison.significance import LEVEL, Mean, against_the_best
from jaxhash.experiment.drawing import SYMBOLS, new_axes, pdf, png
from jaxhash.experiment.protocol import Record, describe, metric_name
from jaxhash.experiment.scoring import Scorer

_MARKERS = "osD^vP"
_HEADINGS = {"bits": "{} bits", "recall": "recall {}", "T": "T = {}"}

Means = dict[float, Mean]  # a row's, by column


class ResultTable(NamedTuple):
    """Results as formatted cells for people, and as plain numbers for CSV."""

    caption: str
    shown: list[list[str]]
    records: list[dict[str, Any]]
    best: Places = ()
    rivals: Places = ()  # not significantly worse than the best
    key: str = ""  # what the LaTeX caption says of those


def write_grid(
    settings: CompareSettings, name: str, grid: Grid, cells: Cells, protocol: Record
) -> str:
    """Write an experiment's files, and give its table as text."""
    first, means = grid.rows[0], _means(grid, cells)
    metric = "precision" if grid.axis == "recall" else metric_name(first.score, protocol)
    chance = np.mean([x["chance"] for row in grid.rows for x in _scored(row, cells)] or np.nan)
    has_spread = any(x.deviation is not None for row in means for x in row.values())
    entrants = [seeds[0].entrant for row in grid.rows for seeds in row.columns.values() if seeds]
    given = [entrant.given for entrant in entrants]

    def caption(with_spread: str) -> str:
        runs = "one run" if settings.seeds == 1 else f"{settings.seeds} runs"
        parts = [f"{metric} {grid.subject}", with_spread.format(runs) if has_spread else runs]
        parts += ["the mean over the directions"] * ("views" in protocol and not first.direction)
        return _caption("; ".join(parts) + _fixed(settings.options, given), protocol, chance)

    shown, best, rivals = _shown(grid, means, cells, protocol["database_codes"] == "learned")
    common = {"metric": metric, "runs": settings.seeds}
    records = _records(grid, means, cells, common, float(chance))
    key = _key(means, bool(first.direction))
    table = ResultTable(caption("mean ± deviation of {}"), shown, records, best, rivals, key)
    if not grid.drawn:
        return _write(settings.folder / name, table, protocol)
    figure = (
        _curves(grid, means, metric),
        caption("mean of {}, with error bars of one standard deviation"),
    )
    return _write(settings.folder / name, table, protocol, figure)


def write_sensitivity(
    settings: CompareSettings, protocol: Record, validation: Scorer, other: str, scores: np.ndarray
) -> str:
    """As `write_grid`, for the `scores` with α by row and `other` by column."""
    metric, symbol, chance = metric_name("precision", protocol), SYMBOLS[other], validation.chance()
    subject = (
        f"{metric} of S2DHMLR's paper preset by α and {symbol}, at {settings.focus_bits} bits; "
        f"one run, on {len(validation.task.split.query):,} validation queries "
        "from the training rows"
    )
    taken = Entrant.of("s2dhmlr", settings.options).given
    subject += _fixed(taken, [{x: taken[x] for x in taken if x not in ("alpha", other)}])
    shown = [["α", *(f"{symbol} = {value:g}" for value in DECADES)]]
    shown += [
        [f"{a:g}", *(str(Mean(x)) for x in row)] for a, row in zip(ALPHAS, scores, strict=True)
    ]
    records = [
        {"alpha": ALPHAS[row], other: DECADES[column], metric: float(score), "chance": chance}
        for (row, column), score in np.ndenumerate(scores)
    ]
    table = ResultTable(_caption(subject, protocol, chance), shown, records)
    figure = _heat_map(scores, (symbol, DECADES), ("α", ALPHAS)), table.caption
    return _write(settings.folder / f"sensitivity-{other}", table, protocol, figure)


def _means(grid: Grid, cells: Cells) -> list[Means]:
    """Each row's. A row competes with those of the same direction."""
    contests: dict[tuple[str | None, float], dict[int, list[float]]] = defaultdict(dict)
    for number, row in enumerate(grid.rows):
        for column, seeds in row.columns.items():
            stored = [cells.get(x).get(row.direction or row.score, np.nan) for x in seeds]
            if scores := [x[str(column)] if isinstance(x, dict) else x for x in stored]:
                contests[row.direction, column][number] = scores
    means: list[Means] = [{} for _ in grid.rows]
    for (_, column), rows in contests.items():
        for number, mean in zip(rows, against_the_best(list(rows.values())), strict=True):
            means[number][column] = mean
    return means


def _shown(
    grid: Grid, means: list[Means], cells: Cells, learned: bool
) -> tuple[list[list[str]], Places, Places]:
    """The table's text, the places of the best, and the places of their rivals."""
    first = grid.rows[0]
    header = ["direction"] * bool(first.direction) + ["method"]
    header += [_HEADINGS[grid.axis].format(x) for x in first.columns] + ["database codes"] * learned
    header += [f"training at {first.timing.bits} bits"] if first.timing else []
    shown, placed = [header], {}
    for row, scores in zip(grid.rows, means, strict=True):
        line = [row.direction, row.label] if row.direction else [row.label]
        for column in row.columns:
            placed[len(shown), len(line)] = scores.get(column, Mean(np.nan))
            line.append(str(scores.get(column, "")))
        line += [_kind_of_codes(row, cells)] * learned
        if row.timing:
            line.append(f"{seconds:.2f} s" if (seconds := _seconds(row, cells)) else "")
        shown.append(line)
    best = {place for place, mean in placed.items() if mean.is_best}
    return shown, best, {place for place, mean in placed.items() if mean.rivals_the_best}


def _records(
    grid: Grid, means: list[Means], cells: Cells, common: Record, chance: float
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
            records.append(record | {"database_codes": codes, "chance": chance, "p_value": p_value})
    return records


def _key(means: list[Means], by_direction: bool) -> str:
    """What the LaTeX's bold and daggers mean."""
    others = [x for row in means for x in row.values() if x.deviation is not None and not x.is_best]
    key = f" The best score of each column{' and direction' * by_direction} is in bold."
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


def _write(
    stem: Path, table: ResultTable, protocol: Record, figure: tuple[Axes, str] | None = None
) -> str:
    """A `figure` comes with its own caption."""
    rows = [[*record.values(), describe(protocol)] for record in table.records]
    marked = latex_table(
        table.shown, table.caption + table.key, stem.name, table.best, table.rivals
    )
    texts = {
        ".md": f"{markdown(table.caption)}\n\n{markdown_table(table.shown)}\n",
        ".csv": csv_table([[*table.records[0], "protocol"], *rows]),
        ".tex": marked + "\n",
    }
    pictures = {}
    if figure is not None:
        axes, caption = figure
        pictures = {".png": png(axes), ".pdf": pdf(axes)}
        texts[".md"] += f"\n![{stem.name}]({stem.name}.png)\n\n{markdown(caption)}\n"
        texts[".figure.tex"] = latex_figure(stem.name, caption) + "\n"
    for suffix, text in texts.items():
        write_text(stem.with_suffix(suffix), text)
    for suffix, picture in pictures.items():
        with replacing(stem.with_suffix(suffix)) as file:
            file.write(picture)
    written = f"wrote {stem} as {', '.join([*texts, *pictures])}"
    return "\n".join([printable(table.caption), plain_table(table.shown), printable(written)])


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
    scores: np.ndarray, x: tuple[str, Sequence[float]], y: tuple[str, Sequence[float]]
) -> Axes:
    axes = new_axes(x[0], y[0], size=(7.6, 3.8))
    highest = np.nan_to_num(scores).max()
    axes.imshow(scores, origin="lower", aspect="auto", cmap="Blues", vmin=0, vmax=highest)
    axes.set_xticks(range(len(x[1])), [f"{value:g}" for value in x[1]])
    axes.set_yticks(range(len(y[1])), [f"{value:g}" for value in y[1]])
    for (row, column), score in np.ndenumerate(scores):
        colour = "white" if score > 0.6 * highest else "black"
        axes.text(column, row, str(Mean(score)), color=colour, ha="center", va="center")
    return axes
