"""`report.html`: one page with its figures inside, which loads nothing and runs no script.

No figure holds text from the user, which matplotlib would read as maths.
"""

import base64
import warnings
from collections.abc import Iterator, Sequence
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import optuna
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from optuna import Study
from optuna.distributions import CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from jaxhash.experiment.drawing import SYMBOLS, new_axes, png, use_log_scale
from jaxhash.experiment.protocol import Record, describe
from jaxhash.experiment.storage import StudyStore
from jaxhash.sweep._plan import Plan
from jaxhash.sweep._results import first_result_rows, remarks, score_rows

_TRACKED = {"objective": "objective", "flipped": "bits flipped", "loss": "loss"}


def render_report(plan: Plan, entries: Sequence[Record], store: StudyStore) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(
        files(__package__).joinpath("report.html").read_text("utf-8")
    )
    return template.render(
        protocol=plan.record,
        description=describe(plan.record),
        rows=score_rows(entries, plan.record),
        first_results=first_result_rows(entries),
        sections=[_section(entry, store) for entry in entries],
        dashboard=plan.address.dashboard_command(),
    )


def _section(entry: Record, store: StudyStore) -> dict[str, Any]:
    figures = list(model_figures(entry))
    if entry["study"] in optuna.get_all_study_names(store.storage):  # it may be in another storage
        study = optuna.load_study(study_name=entry["study"], storage=store.storage)
        figures = [*study_figures(study), *figures]
    images = [(title, base64.b64encode(png(axes)).decode()) for title, axes in figures]
    return {**entry, "remarks": remarks(entry), "figures": images}


def study_figures(study: Study) -> Iterator[tuple[str, Axes]]:
    trials = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
    if not trials:
        return
    yield "History", _history(trials)
    names = [name for name in trials[-1].params if len({x.params.get(name) for x in trials}) > 1]
    if len(names) > 1 and len({trial.value for trial in trials}) > 2:
        yield "Parameter importance", _importance(study)
    names = [
        x for x in names if not isinstance(trials[-1].distributions[x], CategoricalDistribution)
    ]
    logs = {name for name in names if getattr(trials[-1].distributions[name], "log", False)}
    for other in names[1:]:
        pair = [SYMBOLS.get(name, name) for name in (names[0], other)]
        yield f"{pair[0]}–{pair[1]} surface", _surface(trials, names[0], other, logs)
    if len(names) == 1:
        axes = new_axes(SYMBOLS.get(names[0], names[0]), "validation score")
        (axes.semilogx if logs else axes.plot)(*_points(trials, names), "o")
        yield f"Effect of {axes.get_xlabel()}", axes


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


def _points(trials: Sequence[FrozenTrial], names: Sequence[str]) -> np.ndarray:
    having = [trial for trial in trials if set(names) <= set(trial.params)]
    return np.array([[*(trial.params[name] for name in names), trial.value] for trial in having]).T


def _history(trials: Sequence[FrozenTrial]) -> Axes:
    numbers, (values,) = [trial.number for trial in trials], _points(trials, [])
    axes = new_axes("trial", "validation score")
    axes.plot(numbers, values, "o", markersize=4, label="trial")
    axes.step(numbers, np.maximum.accumulate(values), where="post", label="best so far")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False)
    return axes


def _importance(study: Study) -> Axes:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about few trials, which the history shows anyway
        shares = optuna.importance.get_param_importances(study)
    axes = new_axes("share of importance", "")
    bars = axes.barh([SYMBOLS.get(name, name) for name in shares], list(shares.values()))
    axes.bar_label(bars, fmt="{:z.2f}", padding=3)
    axes.invert_yaxis()
    return axes


def _surface(trials: Sequence[FrozenTrial], first: str, second: str, logs: set[str]) -> Axes:
    """The trials, over a smoothing of them. The worst fifth share one colour, to leave contrast."""
    x, y, values = _points(trials, (first, second))
    axes = new_axes(SYMBOLS.get(first, first), SYMBOLS.get(second, second))
    low, high = np.quantile(values, 0.2), values.max()
    colours: dict[str, Any] = {"vmin": min(low, high - 1e-4), "vmax": high}
    (across, x_gaps), (up, y_gaps) = _mesh(x, first in logs), _mesh(y, second in logs)
    grid, squares = np.meshgrid(across, up), x_gaps**2 + y_gaps[:, None] ** 2
    weights = np.exp(-squares / (2 * 0.1**2))
    axes.pcolormesh(
        *grid, weights @ values.clip(low) / weights.sum(2), shading="gouraud", **colours
    )
    dots = axes.scatter(x, y, c=values, edgecolors="white", **colours)
    axes.plot(x[values.argmax()], y[values.argmax()], "r*", markersize=13)
    use_log_scale(*(side for side, x in ((axes.xaxis, first), (axes.yaxis, second)) if x in logs))
    axes.figure.colorbar(dots, label="validation score", extend="min")
    return axes


def _mesh(side: np.ndarray, log: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points along one axis, and the distance of each from each trial, as a share of the axis."""
    places = np.log(side) if log else side
    margin = np.log(1.3) if log else np.ptp(places) / 20 or 1
    mesh = np.linspace(places.min() - margin, places.max() + margin, 60)
    return np.exp(mesh) if log else mesh, (mesh[:, None] - places) / np.ptp(mesh)
