"""`define_method`: a plain function becomes a `Method`. The built-in ones are made the same way."""

from collections.abc import Callable, Mapping, Sequence

from jaxhash.base.checks import as_count
from jaxhash.base.errors import InputError
from jaxhash.methods.kernel_cache import KERNEL_OPTIONS
from jaxhash.methods.method import ChooseRows, EstimateMemory, Method
from jaxhash.methods.options import (
    LABEL_OPTIONS,
    ROW_OPTIONS,
    OptionValue,
    Ranges,
    name_of,
    options_of,
)


def define_method(
    title: str | None = None,
    search: Ranges | None = None,
    *,
    version: str | None = None,
    name: str | None = None,
    kernel: bool = False,
    linear: bool = False,
    views: int | None = 1,
    supervised: bool = True,
    paper: Mapping[str, OptionValue] | None = None,
    extends: Method | None = None,
    vmap: Sequence[str] = (),
    memory: EstimateMemory | None = None,
    sparse_labels: bool = False,
    mesh: bool = False,
    streams: bool = False,
    choose_rows: ChooseRows | None = None,
    for_views: Method | None = None,
) -> Callable[[Callable[..., object]], Method]:
    """Make a function into a method, which works wherever a built-in name does.

    The function takes `(key, features, labels, bits)`. The features are float32 `(n, d)`, scaled as
    for every other method, and the labels are 0/1 float32 `(n, c)`. Its keywords with defaults are
    its options, which an `Option` can describe. It returns a hash function, or `Trained` to report
    codes and a history too. If it has a keyword called `codewords`, it can keep stored codes valid:
    that is then `(c, bits)`, and a row's code must be the sign of its classes' sum.

    A hash function is a `LinearHash`, a `KernelHash`, a `Head`, or your own `NamedTuple` of arrays
    whose `__call__` maps `(items, d)` scaled rows to `(items, bits)` values with `jax.numpy`.

    Args:
        title: its name in tables. By default, its `name`.
        search: what `tune` tries for each option: `(low, high)`, on a log scale if low is positive,
            a list of values, or None for nothing. This overrides an `Option`.
        version: any text, which you change whenever the method's results may change. With it, a
            later sweep or comparison resumes and reuses what is stored. Without it, none does.
        name: its name in models and files. By default, the function's name.
        kernel: whether the function takes `(key, kernel_map, problem, bits)` instead: the centred
            kernel map, and an `s2dhmlr.Problem` with V, Y and their factorisations. All trials
            share these, and the method gains the options `anchors`, `width` and `sigma`. If it is
            supervised, its anchors are moved, and it gains `move_anchors` too.
        linear: whether the hash function is linear. The choice of how to standardise a table's
            columns takes that into account.
        views: how many views it takes, or None for any number. Unless this is 1, the features are
            a tuple with one matrix for each view, and it returns a tuple of hash functions.
        supervised: whether it needs labels. If not, it gets all rows, and None for the labels.
        paper: the options that `preset="paper"` sets.
        extends: a method whose options this one has too. It gets them in its `**keywords`.
        vmap: real options in which the function can be traced. Trials that differ only in these
            can then run as one program, and the report varies them about the winner.
        memory: a function of `(data, bits, options)` that gives the `Memory` which the method
            needs beside its inputs. A fit that would not have it is refused before it starts.
        sparse_labels: whether it takes the labels of more than 256 classes in sparse form. They
            then have a `shape`, rows by `labels[rows]`, `labels @ x` and `labels.T @ x`.
        mesh: whether it trains on a mesh. Its inputs are then divided among the devices, and may
            end with rows of zeros, which have no label and are not `problem.present`.
        streams: whether the function takes `(key, data, bits)` instead, and reads the rows itself.
            `data.blocks()` gives the features and the labels of 16,384 rows at a time, and
            `len(data)` counts the rows. With `kernel`, it only gains the kernel's options.
        choose_rows: a function of `(key, data, options)` that gives the data to train on. By
            default, a supervised method gets `data.labelled()`.
        for_views: the method that takes this one's place if there are several views.

    Returns:
        The decorator, which gives a `Method`.

    >>> import jaxhash
    >>> @define_method(title="Random codewords", search={"ridge": (1e-4, 10.0)}, linear=True)
    ... def mine(key, features, labels, bits, *, ridge=0.1):
    ...     codes = labels @ jax.random.rademacher(key, (labels.shape[1], bits), float)
    ...     mean = features.mean(0, keepdims=True)
    ...     gram = (features - mean).T @ (features - mean) + ridge * jnp.eye(features.shape[1])
    ...     projection = jnp.linalg.solve(gram, (features - mean).T @ codes)
    ...     return jaxhash.LinearHash.of(projection, mean[0])
    >>> jaxhash.fit(0, jaxhash.load_dataset("digits"), bits=12, method=mine, ridge=1.0)
    Model(method='mine', bits=12, dimensions=64)
    """
    check_title(title, "define_method")
    if not isinstance(version, str | int | None):
        raise InputError(f'version must be text, such as "1", not {version!r}')
    shared = {x: y for x, y in KERNEL_OPTIONS.items() if supervised or x != "move_anchors"}
    if kernel and extends and not shared.keys() <= extends.options.keys():
        raise InputError(f"a kernel method cannot extend {extends.name}, which has no kernel")
    shared = dict(extends.options) if extends else (shared if kernel else {}) | ROW_OPTIONS
    shared |= LABEL_OPTIONS if supervised else {}
    inputs = "data" if streams else "kernel_map, problem" if kernel else "features, labels"

    def decorate(function: Callable[..., object]) -> Method:
        own_name = name or name_of(function)
        options = options_of(function, f"key, {inputs}, bits", search or {}, shared, ["codewords"])
        if unknown := [option for option in (*vmap, *(paper or ())) if option not in options]:
            raise InputError(f"{own_name} has no option {unknown[0]!r}")
        return Method(
            own_name,
            title or own_name,
            None if version is None else str(version),
            train=function,
            definition=function,
            options=options,
            paper=dict(paper or {}),
            kernel=kernel,
            streams=streams,
            linear=linear,
            views=None if views is None else as_count(views, "views"),
            supervised=supervised,
            sparse_labels=sparse_labels,
            mesh=mesh,
            vmap=tuple(vmap),
            memory=memory,
            choose_rows=choose_rows,
            for_views=for_views,
        )

    return decorate


def check_title(title: object, decorator: str) -> None:
    if callable(title):
        raise InputError(f"write @{decorator}() with parentheses")
    if not isinstance(title, str | None):
        raise InputError(f"title must be text, not {title!r}")
