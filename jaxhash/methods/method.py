"""What a method is, and what it gives. `define_method` makes every one, ours and a user's."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
from jax import Array
from jax.typing import ArrayLike

from jaxhash.base.per_view import PerView
from jaxhash.methods.functions import HashFunction
from jaxhash.methods.memory import Memory
from jaxhash.methods.options import Offered, Settings
from jaxhash.methods.training_set import TrainingSet

EstimateMemory = Callable[[TrainingSet, int, Settings], Memory]
ChooseRows = Callable[[Array, TrainingSet, Settings], TrainingSet]


class Trained(NamedTuple):
    """What a method returns if it has more to report than its hash function.

    Attributes:
        function: the hash function, or a tuple with one for each view.
        codes: the training rows' learned codes `(n, bits)`, in ±1 or 0/1, or a tuple of those.
        history: arrays by name, such as the objective at each iteration.

    >>> import jaxhash
    >>> @jaxhash.define_method(supervised=False)
    ... def signs(key, features, labels, bits):
    ...     function = jaxhash.LinearHash.of(jnp.eye(features.shape[1], bits), features.mean(0))
    ...     return Trained(function, function(features) >= 0, {"spread": features.std()})
    >>> result = jaxhash.Trainer(0, jaxhash.load_dataset("digits")).fit(bits=8, method=signs)
    >>> result.codes.shape, list(result.history)
    ((1797, 1), ['spread'])
    """

    function: PerView[HashFunction]
    codes: PerView[ArrayLike] | None = None
    history: Mapping[str, ArrayLike] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Method:
    """A way of learning a hash function, from `define_method`, `define_head` or `variant`.

    Pass it as `method`, in place of a built-in name. Calling it calls the function that it was made
    from. Its other fields hold the arguments of `define_method`, and are private.

    Attributes:
        name: what models and results call it.
        title: what tables call it.
        version: what its author calls this state of its code, or None.

    >>> import jaxhash
    >>> jaxhash.variant("s2d-boost", "One iteration", iterations=1)
    <jaxhash.Method 'One iteration'>
    """

    name: str
    title: str
    version: str | None
    train: Callable[..., object]
    definition: Callable[..., object]  # what the user wrote: `train`, or a head's loss
    options: Mapping[str, Offered]
    fixed: Settings = field(default_factory=dict)  # a variant's options, which are not offered
    paper: Settings = field(default_factory=dict)
    kernel: bool = False
    streams: bool = False
    linear: bool = False
    views: int | None = 1
    supervised: bool = True
    sparse_labels: bool = False
    mesh: bool = False
    vmap: tuple[str, ...] = ()
    memory: EstimateMemory | None = None
    choose_rows: ChooseRows | None = None
    for_views: "Method | None" = None

    @property
    def takes_codewords(self) -> bool:
        """Whether it can keep stored codes valid."""
        return "codewords" in inspect.signature(self.train).parameters

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        taken = inspect.signature(self.definition).parameters
        fixed = {name: value for name, value in self.fixed.items() if name in taken}
        return self.definition(*arguments, **fixed | options)

    def __repr__(self) -> str:
        return f"<jaxhash.Method {self.title!r}>"

    def __deepcopy__(self, memo: object) -> "Method":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle cannot find the function by its name, which now stands for this method."""
        return _unpickled, (cloudpickle.dumps(vars(self)),)


def _unpickled(fields: bytes) -> Method:
    return Method(**cloudpickle.loads(fields))
