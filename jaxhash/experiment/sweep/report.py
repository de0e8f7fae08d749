"""`report.html`: one page with its figures inside, which loads nothing and runs no script.

Every point in a figure is a measurement. No figure holds text from the user, which matplotlib would
read as maths.
"""

import base64
from collections.abc import Iterable, Iterator, Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import optuna
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from optuna import Study
from optuna.distributions import CategoricalDistribution
from optuna.trial import FrozenTrial

from jaxhash.base.text import printable
from jaxhash.experiment.drawing import SYMBOLS, new_axes, png, use_log_scale
from jaxhash.experiment.protocol import Record, describe
from jaxhash.experiment.storage import StudyStore
from jaxhash.experiment.sweep.plan import Plan
from jaxhash.experiment.sweep.summary import first_result_rows, headline, remarks, score_rows

_SCORE = "validation score"
_TRACKED = {"objective": "objective", "flipped": "bits flipped", "loss": "loss"}


def render_report(plan: Plan, entries: Sequence[Record], store: StudyStore) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(
        files(__package__).joinpath("report.html").read_text("utf-8")
    )
    current = [entry for entry in entries if "improved" in entry and not entry["outdated"]]
    entries = sorted(entries, key=lambda entry: entry not in current)
    return template.render(
        protocol=plan.record,
        description=describe(plan.record),
        headlines=[(x["bits"], headline(x)) for x in current],
        overview=_images(overview_figures(current)),
        rows=score_rows(entries, plan.record),
        first_results=first_result_rows(entries),
        sections=[_section(entry, store) for entry in entries],
        dashboard=plan.address.dashboard_command(),
    )


def _section(entry: Record, store: StudyStore) -> dict[str, Any]:
    figures = list(model_figures(entry))
    if entry["study"] in optuna.get_all_study_names(store.storage):  # it may be in another storage
        study = optuna.load_study(study_name=entry["study"], storage=store.storage)
        figures = [*study_figures(study, entry.get("sensitivity", {})), *figures]
    return {**entry, "remarks": remarks(entry), "figures": _images(figures)}


def _images(figures: Iterable[tuple[str, Axes]]) -> list[tuple[str, str]]:
    return [(title, base64.b64encode(png(axes)).decode()) for title, axes in figures]


def overview_figures(entries: Sequence[Record]) -> Iterator[tuple[str, Axes]]:
    """For each method that was tuned at several code lengths."""
    for method in dict.fromkeys(entry["tuned_method"] for entry in entries):
        by_bits = {x["bits"]: x for x in entries if x["tuned_method"] == method}
        if len(lengths := sorted(by_bits)) < 2:
            continue
        axes, chosen = new_axes("bits", "test mAP"), [by_bits[bits] for bits in lengths]
        untuned = [entry["baselines"].get("untuned", {}) for entry in chosen]
        for key, kind, colour in (("test_map", "", "C0"), ("new_items_map", ", new items", "C1")):
            for rows, name, style in ((chosen, "chosen", "o-"), (untuned, "untuned", ".--")):
                scores = np.array([row.get(key) for row in rows], float)
                axes.plot(lengths, scores, style, color=colour, label=name + kind)
        use_log_scale(axes.xaxis)
        axes.set_xticks(lengths)
        axes.legend(frameon=False)
        yield f"mAP by code length: {method}", axes


def study_figures(study: Study, sensitivity: Record) -> Iterator[tuple[str, Axes]]:
    """An option that was not varied alone has its trials drawn, in which the others vary too."""
    trials = [x for x in study.get_trials(deepcopy=False) if x.values and "map" in x.user_attrs]
    if len(trials) < 2:
        return
    yield "The trials", _history(trials)
    curves = sensitivity.get("curves", {})
    scores = [score for points in curves.values() for _, score in points]
    for name, points in curves.items():
        axes = _varied(name, points, sensitivity["seeds"], scores)
        yield f"{axes.get_xlabel()} alone, about the best trial", axes
    for name, kind in trials[-1].distributions.items():
        having = [trial for trial in trials if name in trial.params]
        if name not in curves and len({trial.params[name] for trial in having}) > 1:
            yield f"The trials by {SYMBOLS.get(name, name)}", _by_option(having, name, kind)


def model_figures(entry: dict[str, Any]) -> Iterator[tuple[str, Axes]]:
    for name, runs in entry["history"].items():
        axes = new_axes("share of training" if name == "loss" else "iteration", _TRACKED[name])
        for number, run in enumerate(runs, 1):
            steps = np.linspace(0, 1, len(run)) if name == "loss" else np.arange(1, len(run) + 1)
            axes.plot(steps, run, marker="o" if len(run) < 30 else None, label=f"run {number}")
        if name != "loss":
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if name == "flipped":
            axes.set_yscale("symlog", linthresh=1)
            axes.yaxis.set_major_formatter("{x:,.0f}")
        if 1 < len(runs) <= 10:
            axes.legend(frameon=False)
        yield f"Convergence: {_TRACKED[name]}", axes
    axes = new_axes("recall", "precision")
    axes.plot(
        entry["by_radius"]["recall"], entry["by_radius"]["precision"], ".-", label="by radius"
    )
    axes.axhline(entry["chance"], color="grey", linestyle=":", label="chance")
    axes.set(xlim=(0, 1.02), ylim=(0, 1.02))
    axes.legend(frameon=False)
    yield "Precision–recall, on the test queries", axes


def _history(trials: Sequence[FrozenTrial]) -> Axes:
    numbers, values = [trial.number for trial in trials], [trial.values[0] for trial in trials]
    axes = new_axes("trial", _SCORE)
    axes.plot(numbers, values, "o", markersize=4, label="trial")
    axes.step(numbers, np.maximum.accumulate(values), where="post", label="best so far")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    return axes


def _varied(name: str, points: list[list[float]], seeds: list[float], scores: list[float]) -> Axes:
    """The first point is the best trial's. All options share one scale, that of the `scores`."""
    axes = new_axes(SYMBOLS.get(name, name), _SCORE)
    if len(seeds) > 1:
        low, high = points[0][1] + np.array([-2, 2]) * np.std(seeds, ddof=1)
        axes.axhspan(low, high, color="0.88", label=f"± 2 deviations of {len(seeds)} seeds")
    axes.plot(*np.transpose(sorted(points)), "o-", markersize=4)
    axes.plot(*points[0], "r*", markersize=12, label="the best trial")
    axes.update_datalim([(points[0][0], score) for score in scores])
    axes.autoscale_view()
    if min(points)[0] > 0:
        use_log_scale(axes.xaxis)
    axes.legend(frameon=False)
    return axes


def _by_option(trials: Sequence[FrozenTrial], name: str, kind: Any) -> Axes:
    axes, values = new_axes(SYMBOLS.get(name, name), _SCORE), [x.params[name] for x in trials]
    if isinstance(kind, CategoricalDistribution):
        values = list(map(kind.choices.index, values))
        axes.set_xticks(range(len(kind.choices)), map(printable, kind.choices), parse_math=False)
        axes.set_xlim(-0.5, len(kind.choices) - 0.5)
    axes.plot(values, [trial.values[0] for trial in trials], "o", markersize=4)
    if getattr(kind, "log", False):
        use_log_scale(axes.xaxis)
    return axes
