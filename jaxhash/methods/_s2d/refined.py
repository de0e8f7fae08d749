"""`s2d-refine` as a method: boost, refine, and keep the result if held-out rows say so."""

from typing import Any

from jax import Array

from jaxhash.base.draws import ModelDraw
from jaxhash.base.sharding import to_host
from jaxhash.methods import refinement
from jaxhash.methods._s2d import boosted
from jaxhash.training.descent import default_steps, floats_drawn, scarcity
from jaxhash.training.functions import KernelHash
from jaxhash.training.method import Method, Trained, count, non_negative, positive
from jaxhash.training.needs import Need, Settings
from jaxhash.training.training_set import TrainingSet

MOST_ROWS = 150_000  # the default steps would meet each of these only twice
_DECAY = 0.12
_MANY_ROWS = 7000
_FEWEST_HELD_OUT = 40  # fewer cannot tell two models apart


def train(
    key: Array,
    data: TrainingSet,
    bits: int,
    *,
    steps: int | None,
    learning_rate: float,
    noise: float,
    **boosting: Any,
) -> Trained:
    rows = data.sample(MOST_ROWS, ModelDraw.REFINEMENT)
    held = min(len(rows) // 5, max(500, len(rows) // 20), 2000)

    def refine(part: TrainingSet, keep: int) -> tuple[KernelHash, refinement.Info]:
        start = boosted.train(key, part, bits, **boosting).function
        assert isinstance(start, KernelHash)
        need = scarcity(len(start.projection), len(part))
        hyper = refinement.Hyperparameters(learning_rate, noise=noise * need, decay=_DECAY * need)
        training = refinement.Rows(part.device_features, part.device_labels)
        checked = data.subset(rows[:held])
        held_out = refinement.Rows(checked.device_features, checked.device_labels)
        length = steps or default_steps(len(part))
        return refinement.run(key, start, training, held_out, hyper, length, keep)

    history: dict[str, Any] = {"kept": 0}
    if held >= _FEWEST_HELD_OUT:
        # On few rows, the held-out ones are too many to waste, and as anchors they would skew the
        # check. So the first run only decides, on anchors of its own, and a second uses every row.
        few = len(rows) < max(_MANY_ROWS, 5 * boosting["anchors"])
        function, info = refine(data.subset(rows[held:], same_anchors=not few), keep=0)
        history = to_host(info)._asdict()
        if info.kept and few:
            function, _ = refine(data.subset(rows, same_anchors=True), keep=int(info.kept))
        if info.kept:
            return Trained(function, history=history)
    return Trained(boosted.train(key, data, bits, **boosting).function, history=history)


def _need(data: TrainingSet, bits: int, settings: Settings) -> Need:
    """Boosting, and copies of the sample that is refined on."""
    sample = min(len(data), MOST_ROWS) * (3 * data.features.shape[1] + data.labels.classes)
    return boosted.need(data, bits, settings).plus(fixed=sample + floats_drawn(settings["steps"]))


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
    },
    boosted.BOOSTED.paper,
    shards=True,
    streams=True,
)
