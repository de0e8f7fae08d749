"""`s2d-refine` as a method: boost, refine, and keep the result if held-out rows say so."""

from typing import Any

import numpy as np
from jax import Array

from jaxhash.base.compiling import jit, quickly_compiled
from jaxhash.base.draws import ModelDraw
from jaxhash.base.errors import InputError
from jaxhash.base.sharding import to_host
from jaxhash.methods import refinement as descent
from jaxhash.methods._s2d import boosted, soft
from jaxhash.solvers import kernel
from jaxhash.training.descent import BATCH, default_steps, floats_drawn, scarcity
from jaxhash.training.functions import KernelHash
from jaxhash.training.method import Method, Trained, choice, count, non_negative, positive
from jaxhash.training.needs import Need, Settings
from jaxhash.training.training_set import TrainingSet

MOST_ROWS = 150_000  # the default steps would meet each of these only twice
_DECAY = 0.12
_MANY_ROWS = 7000
_START_ROWS = 15_000  # more would improve the start, but not what descent makes of it
_BRISK_STEPS, _BRISK_RATE = 1000, 2  # with so many rows, as good as 1,200 at the plain rate
_FEW_STEPS = 600  # which take less time than their compilation
_CLEAR_GAIN = 0.05  # more than all the rows would add to such a start
_FEWEST_HELD_OUT = 40  # fewer cannot tell two models apart
_SOFT_STEPS = 1200
_SOFT_RATE = 4.0  # times the anchors' rate

_checks = jit(descent._scores)


def train(
    key: Array,
    data: TrainingSet,
    bits: int,
    *,
    refinement: str,
    steps: int | None,
    learning_rate: float,
    noise: float,
    **boosting: Any,
) -> Trained:
    rows, known = data.sample(MOST_ROWS, ModelDraw.REFINEMENT), len(data) - data.guessed
    given = rows[rows < known]  # guessed labels come last, and would only judge who guesses alike
    held = min(len(given) // 5, max(500, len(given) // 20), 2000)
    rows = np.concatenate([given[:held], rows[~np.isin(rows, given[:held])]])
    few = len(given) < max(_MANY_ROWS, 5 * boosting["anchors"])
    anchors = _soft_anchors(data, bits, boosting)
    if refinement == "soft" and not anchors:
        raise InputError(
            f"{data.labels.classes:,} classes are too many for soft codewords with these anchors: "
            "use refinement='descent'"
        )
    softens = anchors and (refinement == "soft" or (refinement == "auto" and few))

    def boost(part: TrainingSet) -> KernelHash:
        function = boosted.train(key, part, bits, **boosting).function
        assert isinstance(function, KernelHash)
        return function

    def descend(part: TrainingSet, start: KernelHash, keep: int) -> tuple[KernelHash, descent.Info]:
        need = scarcity(len(start.projection), len(part))
        length, rate = steps or default_steps(len(part)), learning_rate
        if steps is None and len(part) > _START_ROWS:
            length, rate = _BRISK_STEPS, _BRISK_RATE * rate
        hyper = descent.Hyperparameters(rate, noise=noise * need, decay=_DECAY * need)
        run = quickly_compiled(descent.run, 5) if length <= _FEW_STEPS else descent.run
        return run(key, start, _as_rows(part), held_out, hyper, length, keep)

    def check(function: Any) -> np.ndarray:
        scores = quickly_compiled(_checks)(function, _as_rows(part), held_out)
        return np.asarray(data.agreed(scores))

    def soften(numbers: np.ndarray) -> tuple[soft.SoftHash, Array]:
        part = data.subset(numbers[: soft.MOST_ROWS])
        start = kernel.init(part.features[:anchors], boosting["width"], boosting["normalize"])
        labels, rate = part.labels.dense().astype(np.float32), _SOFT_RATE * learning_rate
        found = soft.classify(start, part.features, labels)
        return soft.place_codewords(key, *found, labels, rate, noise, bits, steps or _SOFT_STEPS)

    if held < _FEWEST_HELD_OUT:  # soft codewords need none, as they leave out a row at a time
        unchecked = soften(rows)[0] if softens else boost(data)
        return Trained(unchecked, history={"kept": int(bool(softens)), "soft": bool(softens)})

    held_out = _as_rows(data.subset(rows[:held]))
    # On few rows, the held-out ones are too many to waste, and as anchors they would skew the
    # check. So the first run only decides, on anchors of its own, and a second uses every row.
    part = data.subset(rows[held:], same_anchors=not few)
    quick = refinement != "soft" and not few and len(part) > _START_ROWS
    first = data.subset(rows[held:][:_START_ROWS], same_anchors=True) if quick else part
    function = start = boost(first)
    history: dict[str, Any] = {"kept": 0}
    if refinement != "soft":
        function, info = descend(part, start, keep=0)
        history = data.agreed(to_host(info))._asdict()
    if softens:
        models = start, function, soften(rows[held:])[0]
        if _soft_wins(*map(check, models)):
            softened, losses = soften(rows)
            return Trained(softened, history={**history, "loss": losses, "kept": 1, "soft": True})
    if history["kept"] and quick:
        gain = np.mean(history["held_out"][history["kept"]] - history["held_out"][0])
        if gain < _CLEAR_GAIN and check(function).mean() < check(boost(part)).mean():
            history["kept"] = 0
    if not history["kept"]:
        return Trained(boost(data), history=history)
    if few:
        whole = data.subset(rows, same_anchors=True)
        function, _ = descend(whole, boost(whole), keep=int(history["kept"]))
    return Trained(function, history=history)


def _as_rows(data: TrainingSet) -> descent.Rows:
    return descent.Rows(data.device_features, data.device_labels)


def _soft_anchors(data: TrainingSet, bits: int, settings: Settings) -> int:
    """Zero, where so many classes would leave soft codewords too few to be worth a try."""
    wanted, classes = min(settings["anchors"], len(data)), data.labels.classes
    anchors = soft.affordable_anchors(wanted, data.features.shape[1], classes, bits)
    return anchors if classes <= soft.MOST_CLASSES and 4 * anchors >= wanted else 0


def _soft_wins(start: np.ndarray, descended: np.ndarray, softened: np.ndarray) -> bool:
    """Each has a score by database, trained rows and then untrained ones, and by query.

    Where labels are few, most of a database is untrained, and soft codewords usually serve it best.
    So few queries are noisy, so a rival must lead both there, by a standard error, and overall.
    """

    def leads(rival: np.ndarray) -> bool:
        lead = rival[1] - softened[1]
        return rival.mean() > softened.mean() and lead.mean() >= lead.std() / len(lead) ** 0.5

    return not (leads(start) or leads(descended))


def _need(data: TrainingSet, bits: int, settings: Settings) -> Need:
    """Boosting, and copies of the sample that is refined on."""
    dimensions, need = data.features.shape[1], boosted.need(data, bits, settings)
    copies = min(len(data), MOST_ROWS) * 3 * dimensions + floats_drawn(settings["steps"])
    scores = min(len(data), soft.MOST_ROWS) * min(data.labels.classes, soft.MOST_CLASSES)
    return need.plus(fixed=copies + 4 * (scores + BATCH * data.labels.classes))


METHOD = Method(
    "S2D-refine",
    train,
    KernelHash,
    _need,
    {
        **{name: option._replace(search=None) for name, option in boosted.BOOSTED.options.items()},
        "learning_rate": positive(0.03, search=(0.01, 0.1)),
        "noise": non_negative(1.0, search=(0.3, 2)),
        "steps": count(None),
        "refinement": choice("auto", "descent", "soft")._replace(late=True),
    },
    boosted.BOOSTED.paper,
    choose_rows=boosted.choose_rows,
    history={"loss": np.zeros(0), "held_out": np.zeros((0, 2)), "soft": False},
    other_functions=(soft.SoftHash,),
    shards=True,
    streams=True,
)
