"""After the verdict: test the chosen model once, store it, and describe it as an entry."""

import hashlib
import itertools
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import jax
import numpy as np
from optuna import Study
from optuna.trial import TrialState

from jaxhash.base.errors import InputError
from jaxhash.data.views import view_file
from jaxhash.experiment.device_check import median_seconds
from jaxhash.experiment.protocol import Record
from jaxhash.experiment.results import FAILURES, Result
from jaxhash.experiment.scoring import Goal
from jaxhash.experiment.study import asked_of, best, counted_trials, scored_trials
from jaxhash.experiment.sweep.plan import Plan
from jaxhash.experiment.sweep.verdict import Verdict
from jaxhash.experiment.task import Recipe
from jaxhash.methods import registry
from jaxhash.models.model import encode
from jaxhash.models.model_file import load, save
from jaxhash.models.standardizing import describe_scaling
from jaxhash.models.trainer import Fit, models_of
from jaxhash.retrieval.scores import Scores

_MOST_CLASSES = 200  # whose scores are listed
_HISTORY_POINTS = 200
_FACTORS = (0.01, 0.1, 10, 100)  # by which the report varies each option about the best trial's


def finish(plan: Plan, study: Study, verdict: Verdict, stored: Record) -> tuple[Record, Any]:
    """The entry in the results, and the model or one for each view. `stored` is the last entry."""
    recipe, space = verdict.recipe, plan.space
    result = plan.results.evaluate(plan.test.task, recipe, keep=True)
    tested, served = (_file_name(plan, recipe, refit) for refit in (False, plan.settings.refit))
    model = _loaded(plan, tested) if stored.get("tested_model") == tested else None
    details = stored
    if model is None:
        fit = plan.test.task.fit(recipe)
        details, model = _details(plan, fit), _saved(plan, fit, tested)
    if served != tested:
        every_row = replace(plan.protocol.data.dataset, split=None)
        model = _loaded(plan, served) or _saved(plan, plan.test.task.fit(recipe, every_row), served)
    entry: Record = {
        **details,
        **_tally(study),
        "method": recipe.method.name,
        **({} if registry.is_built_in(recipe.method) else {"title": recipe.method.title}),
        "tuned_method": space.method.name,
        "version": space.method.version,
        "bits": recipe.bits,
        "options": space.fixed,
        "preset": space.preset,
        **_decided(plan, verdict),
        **_test_scores(plan, result, recipe),
        **_baselines(plan, verdict, result),
        "model": str(view_file(Path(served), next(iter(plan.protocol.data.views)))),
        "tested_model": tested,
        "refit": plan.settings.refit,
        "sensitivity": _sensitivity(plan, verdict) if plan.folder else {},
    }
    if isinstance(model, dict):
        entry["models"] = {view: str(view_file(Path(served), view)) for view in model}
    return entry, model


def _file_name(plan: Plan, recipe: Recipe, refit: bool) -> str:
    """No other model has it. A model holds the names of the columns and of the classes too."""
    data = plan.protocol.data
    facts = plan.results.name(plan.test.task, recipe), refit, data.views, data.class_names
    digest = hashlib.sha256(ascii(facts).encode()).hexdigest()[:8]
    return f"{facts[0].rsplit('-', 2)[0]}-{digest}.npz"


def _loaded(plan: Plan, name: str) -> Any:
    """The stored model, or None if it must be made."""
    if plan.folder is None:
        return None
    with suppress(InputError, OSError):
        files = {view: view_file(plan.folder / name, view) for view in plan.protocol.data.views}
        models = {view: load(file, plan.space.method) for view, file in files.items()}
        return models.get(None, models)
    return None


def _saved(plan: Plan, fit: Fit, name: str) -> Any:
    for view, model in models_of(fit).items() if plan.folder else ():
        save(model, view_file(plan.settings.folder / name, view))
    return fit.model


def _details(plan: Plan, fit: Fit) -> Record:
    """What takes the model itself, and not only its codes."""
    task, models = plan.test.task, models_of(fit)
    rows = task.data.apart(task.features[task.split.query])
    seconds = median_seconds(lambda: [encode(model, rows[view]) for view, model in models.items()])
    functions = [model.function for model in models.values()]
    details = {
        "model_bytes": sum(array.nbytes for array in jax.tree.leaves(functions)),
        "seconds_to_encode_a_row": seconds / len(task.split.query),
        "trained_rows": len(task.split.train),
        "history": _history(fit),
    }
    if not isinstance(fit.model, dict):
        details["first_results"] = task.first_results(fit.model)
    if fit.history.get("unlabelled"):
        details["unlabelled_rows"] = int(fit.history["unlabelled"])
        details["guessed_labels"] = int(fit.history["guessed"])
    return details | ({"scaling": scaling} if (scaling := describe_scaling(fit.model)) else {})


def _tally(study: Study) -> Record:
    trials, scored = counted_trials(study), scored_trials(study)
    return {
        "study": study.study_name,
        "trials": len(trials),
        "failed_trials": sum(trial.state is TrialState.FAIL for trial in trials),
        "best_trial": best(scored).number,
        "best_params": asked_of(best(scored)),
        "seconds_per_trial": fmean(trial.user_attrs["seconds"] for trial in scored),
    }


def _decided(plan: Plan, verdict: Verdict) -> Record:
    """The verdict and its reasons. With no winner, those are the reasons of the best finalist."""
    scorer, finalists, winner = plan.validation, verdict.finalists, verdict.winner
    encoded = plan.results.evaluate(scorer.task, verdict.recipe).encoded
    entry: Record = {
        "metric": plan.goal.name,
        "tune_for": plan.goal.tune_for,
        "validation_queries": len(scorer.task.split.query),
        "trial_rows": len(plan.screening.task.split.train),
        "validation_map": scorer.scores(encoded).map,
        "validation_score": fmean(scorer.values(encoded, plan.goal).values()),
        "improved": winner is not None,
        "lead": None,
        "correction": None,
        "refinement": None,
        "open": None,
    }
    if finalists and plan.space.size > 1:
        closest = finalists[winner] if winner else max(finalists.values(), key=lambda x: x.score)
        entry["lead"] = {name: getattr(closest, name) for name in ("gain", "noise", "loses_on")}
    for kind in finalists.keys() - {"tuned"}:
        _, after, gain, *_ = finalists[kind]
        before = finalists["tuned"].score if "tuned" in finalists else after - gain
        entry[kind] = {"kept": kind == winner, "before": before, "after": after}
    return entry


def _row(plan: Plan, result: Result, recipe: Recipe) -> Record:
    """What the table shows of a model."""
    scores = plan.test.scores(result.encoded)
    return {
        "params": {x: y for x, y in recipe.options.items() if x not in plan.space.fixed},
        "anchors": result.cell["anchors"],
        "test_map": scores.map,
        "new_items_map": plan.test.new_items_map(result.encoded),
        "test_precision": scores.precision,
        "test_score": plan.test.values(result.encoded, Goal(plan.goal.metric))["trained"],
        **({"test_map_by_direction": scores.by_direction} if scores.by_direction else {}),
    }


def _test_scores(plan: Plan, result: Result, recipe: Recipe) -> Record:
    scores = plan.test.scores(result.encoded)
    curves = scores.curve._asdict()
    return _row(plan, result, recipe) | {
        "test_precision_radius_2": scores.radius_2,
        "test_map_asymmetric": plan.test.asymmetric_map(result.encoded),
        "chance": scores.chance,
        "database_codes": result.cell["database_codes"],
        "by_radius": {key: curve[: recipe.bits + 1].tolist() for key, curve in curves.items()},
        "by_class": _by_class(plan, scores),
    }


def _baselines(plan: Plan, verdict: Verdict, chosen: Result) -> Record:
    """Test scores to set beside the winner's. They come after every choice, and decide nothing."""
    space, bits, test = plan.space, verdict.untuned.bits, plan.test
    recipes = {"untuned": verdict.untuned}
    if verdict.winner not in (None, "tuned") and "tuned" in verdict.finalists:
        name = "tuned, uncorrected" if verdict.winner == "correction" else "tuned, unrefined"
        recipes[name] = verdict.finalists["tuned"].recipe
    method, published = space.method, registry.settings(space.method, "paper", {})
    weights = {name: published[name] for name, x in method.options.items() if x.search or x.choices}
    if any(value != method.options[name].default for name, value in weights.items()):
        recipes["paper's values"] = space.recipe(space.nearest("paper") | weights, bits)
    if not space.preset and method.paper:
        recipes["paper preset"] = Recipe(method, bits, registry.as_published(space.fixed), "paper")
    results = {}
    for name, recipe in recipes.items():
        with suppress(*FAILURES):  # a baseline's failure must not cost the user their model
            results[name] = plan.results.evaluate(test.task, recipe)
    gains = {
        kind: list(test.gain(chosen.encoded, [results["untuned"].encoded], Goal("map", kind)))
        for kind in (test.kinds() if "untuned" in results else ())
    }
    return {"baselines": {x: _row(plan, y, recipes[x]) for x, y in results.items()}, "gain": gains}


def _sensitivity(plan: Plan, verdict: Verdict) -> Record:
    """The trials' score as each option that can be vmapped varies alone, and the seeds' noise."""
    scorer, centre = plan.screening, verdict.tuned
    names = [x for x in plan.space.method.vmap if x in plan.space.ranges and x in centre.options]
    grid = [
        (name, centre._replace(options={**centre.options, name: factor * centre.options[name]}))
        for name, factor in itertools.product(names, (1, *_FACTORS))
    ]
    curves: dict[str, list[list[float]]] = {name: [] for name in names}
    for name, recipe in grid:
        with suppress(InputError, *FAILURES):
            encoded = plan.results.evaluate(scorer.task, recipe, (x for _, x in grid)).encoded
            curves[name].append(
                [recipe.options[name], fmean(scorer.values(encoded, plan.goal).values())]
            )
    return {"seeds": verdict.by_seed, "curves": curves}


def _by_class(plan: Plan, scores: Scores) -> list[dict[str, Any]]:
    names, test = plan.protocol.data.class_names, plan.test.task
    if len(names) > _MOST_CLASSES:
        return []
    members = test.relevance[test.split.query].dense().T
    return [
        {"class": name, "queries": int(rows.sum()), "map": float(scores.by_query[rows].mean())}
        for name, rows in zip(names, members, strict=True)
        if rows.any()
    ]


def _history(fit: Fit) -> dict[str, list[list[float]]]:
    """A curve for each run, of what was tracked by iteration. A long one is thinned."""
    tracked = (
        name for name in ("objective", "flipped", "loss") if np.ndim(fit.history.get(name, 0))
    )
    curves = {name: np.atleast_2d(fit.history[name]) for name in tracked}
    return {
        name: runs[:, :: -(-runs.shape[1] // _HISTORY_POINTS)].tolist()
        for name, runs in curves.items()
        if runs.ndim == 2 and runs.size and np.isfinite(runs).all()
    }
