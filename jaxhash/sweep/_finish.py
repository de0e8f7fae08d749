"""After the studies: refit the winner on all training rows, and test it once."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
from optuna.trial import FrozenTrial

from jaxhash.base.errors import NumericalError
from jaxhash.data.views import view_file
from jaxhash.experiment.protocol import Record
from jaxhash.experiment.study import Params
from jaxhash.methods import registry
from jaxhash.models.model_file import save
from jaxhash.models.standardizing import describe_scaling
from jaxhash.models.trainer import Fit, models_of
from jaxhash.retrieval.metrics import Scores
from jaxhash.sweep._plan import Finalist, Plan

_MOST_CLASSES = 200  # whose scores are listed
_HISTORY_POINTS = 200


def choice(plan: Plan, trial: FrozenTrial) -> dict[str, Any]:
    """The settings that the best trial chose. A stored result with the same ones is reused."""
    fixed = plan.space.fixed
    return {
        "best_params": trial.params,
        "options": plan.space.fixed,
        "preset": plan.space.preset,
        "tuned_method": plan.identity,
        "refinement_tried": plan.tries_refinement,
        **{key: plan.record[key] for key in ("unlabelled_rows",) if key in plan.record},
        # In results without this key, fixed options changed the paper's rows. They are made again.
        **({"baselines_as_published": True} if fixed != registry.as_published(fixed) else {}),
    }


def follow_up_params(others: list[Finalist]) -> dict[str, Params]:
    """The results' "rivals": the best parameters of each follow-up study."""
    return {other.kind: other.trial.params for other in others}


class Verdict(TypedDict):
    """A follow-up's validation score beside that of the first study."""

    kept: bool
    before: float
    after: float


def finish(plan: Plan, tuned: Finalist, others: list[Finalist], bits: int) -> tuple[Record, Any]:
    """The model's entry in the results, and the model, or one for each view."""
    winner = max([tuned, *others], key=lambda finalist: finalist.score)
    keywords, method = winner.keywords, winner.space.method
    verdicts: dict[str, Verdict] = {
        other.kind: Verdict(kept=other is winner, before=tuned.score, after=other.score)
        for other in others
    }
    plan.validation.release()

    fit = plan.test.fit(bits=bits, **keywords)
    codes = plan.test.database_codes(fit, reuse=False)
    test = plan.test.score(fit, codes)
    stored = keywords | {"method": plan.identity_of(winner.space)}
    digest = hashlib.sha256(json.dumps([plan.record, stored], sort_keys=True).encode())
    stem = re.sub(r"[^\w-]", "", method.name)
    name = Path(f"{stem}-{bits}bits-{digest.hexdigest()[:8]}.npz")  # no other has it
    models = models_of(fit)
    files = {view: str(view_file(name, view)) for view in models}
    for view, file in files.items() if plan.folder else ():
        save(models[view], plan.settings.folder / file)
    if isinstance(fit.model, dict):
        details = {"models": files, **_by_direction(test)}
    else:
        details = {"first_results": plan.test.first_results(fit.model)}
    unrefined = fit if winner is tuned else plan.test.fit(bits=bits, **tuned.keywords)
    entry: Record = {
        "method": method.name,
        **({} if registry.is_built_in(method) else {"title": method.title}),
        "bits": bits,
        **choice(plan, tuned.trial),
        "rivals": follow_up_params(others),
        "validation_map": winner.trial.user_attrs["map"],
        "test_map": test.map,
        "model": next(iter(files.values())),
        "test_precision": test.precision,
        "test_precision_radius_2": test.radius_2,
        "test_map_asymmetric": plan.test.asymmetric_map(fit, codes),
        **details,
        "chance": test.chance,
        "database_codes": plan.test.kind_of_codes(fit),
        "params": winner.trial.params,
        "refinement": None,
        **verdicts,
        "baselines": _baselines(plan, bits, None if unrefined is fit else unrefined),
        "by_radius": {
            key: curve[: bits + 1].tolist() for key, curve in test.curve._asdict().items()
        },
        "by_class": _by_class(plan, test),
        **(
            {"guessed_labels": int(fit.history["guessed"])} if fit.history.get("unlabelled") else {}
        ),
        **({"scaling": scaling} if (scaling := describe_scaling(fit.model)) else {}),
        "history": _history(unrefined),
    }
    plan.test.release()
    return entry, fit.model


def _baselines(plan: Plan, bits: int, unrefined: Fit | None) -> dict[str, Any]:
    """Test scores to set beside the winner's. They come after every choice, and decide nothing."""
    space, test = plan.space, plan.test
    fits = {"tuned, unrefined": unrefined} if unrefined else {}
    method, published = space.method, registry.settings(space.method, "paper", {})
    weights = {name: published[name] for name, x in method.options.items() if x.search or x.choices}
    differ = any(value != method.options[name].default for name, value in weights.items())
    others = {
        "paper's values" if differ else "defaults": space.keywords(space.values("paper") | weights)
    }
    if not space.preset and method.paper:
        preset = {"method": space.method, "preset": "paper"}
        others["paper preset"] = preset | registry.as_published(space.fixed)
    baselines: dict[str, Any] = {}
    for name in (*fits, *others):
        try:
            scores = test.score(fits.get(name) or test.fit(bits=bits, **others[name]))
        except NumericalError:
            continue  # a baseline's failure must not cost the user their model
        baselines[name] = {"test_map": scores.map, "test_precision": scores.precision}
        baselines[name] |= _by_direction(scores)
    return baselines


def _by_direction(scores: Scores) -> dict[str, Any]:
    return {"test_map_by_direction": scores.by_direction} if scores.by_direction else {}


def _by_class(plan: Plan, scores: Scores) -> list[dict[str, Any]]:
    names, test = plan.protocol.data.class_names, plan.test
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
