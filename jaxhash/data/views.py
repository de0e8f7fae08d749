"""Several views of the same items, such as images and their captions, as one data set."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from os.path import splitext
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from jaxhash.base.checks import as_features, check_finite, check_same_rows
from jaxhash.base.errors import InputError, message
from jaxhash.base.memory import check_fits
from jaxhash.base.text import repeated, some
from jaxhash.data.dataset import Dataset, FeatureSource, Split
from jaxhash.data.frames import check_same_order, column_names, from_frame
from jaxhash.data.labels import as_labels

ViewName = str | None
"""None stands for features that are not divided into views."""


class FeatureLayout(NamedTuple):
    """What a model records of its features."""

    width: int
    names: tuple[str, ...] | None
    source: FeatureSource | None
    first_index: int | None = None

    @classmethod
    def of(cls, given: Any, matrix: np.ndarray) -> "FeatureLayout":
        names = column_names(given)
        names = names if len(names or ()) == matrix.shape[1] else None
        facts = (given.feature_source, given.first_index) if isinstance(given, Dataset) else (None,)
        return cls(matrix.shape[1], names, *facts)


@dataclass(frozen=True, kw_only=True)
class Views(Dataset):
    """The views' features lie side by side, so that rows are split and sampled as in any data."""

    views: Mapping[str, FeatureLayout]


def view_layouts(given: object, features: np.ndarray) -> dict[ViewName, FeatureLayout]:
    """Each view's layout by its name."""
    if isinstance(given, Views):
        return dict(given.views.items())
    return {None: FeatureLayout.of(given, features)}


def as_given(features: Any, labels: Any, *others: Any) -> Any:
    """Views or a data frame as a `Dataset`, and other features as they are."""
    read = join_views if isinstance(features, Mapping) else from_frame
    return read(features, labels, *others)


def join_views(views: Mapping[str, Any], labels: Any = None, *others: Any) -> Views:
    """From each view's features or `Dataset`. The labels and the split are those that any has.

    `labels` and the `others` are as in `from_frame`.
    """
    if not isinstance(views, Mapping) or not views:
        raise InputError('give the views as a dict, such as {"image": x1, "text": x2}')
    if wrong := [name for name in views if not isinstance(name, str) or not name]:
        raise InputError(f"a view's name must be text, not {wrong[0]!r}")
    check_same_order(*views.values(), labels, *others)
    views = {name: from_frame(view, labels) for name, view in views.items()}
    views, matrices = _paired_by_id(views), dict[str, np.ndarray]()
    for name, view in views.items():
        title = f"the features of the view {name!r}"
        matrix = as_features(view.features if isinstance(view, Dataset) else view, title)
        for other, rows in matrices.items():
            check_same_rows(len(rows), f"the features of the view {other!r}", len(matrix), title)
        if not matrix.size:
            raise InputError(f"{title} are empty: their shape is {matrix.shape}")
        check_finite(matrix, title)
        matrices[name] = matrix
    datasets = {name: view for name, view in views.items() if isinstance(view, Dataset)}
    labelled = next((x for x in datasets.values() if x.labels is not None), None)
    return Views(
        _side_by_side(list(matrices.values())),
        _common(datasets, "labels"),
        _common(datasets, "split"),
        next((x.ids for x in datasets.values() if x.ids is not None), None),
        classes=labelled.classes if labelled else None,
        groups=_common(datasets, "groups"),
        views={name: FeatureLayout.of(views[name], matrix) for name, matrix in matrices.items()},
    )


def _paired_by_id(views: Mapping[str, Any]) -> dict[str, Any]:
    """The views with their rows in the order of the first one's ids, if several have ids."""
    ids = {
        name: list(map(str, np.asarray(view.ids).tolist()))
        for name, view in views.items()
        if isinstance(view, Dataset) and view.ids is not None
    }
    paired, first = dict(views), next(iter(ids), "")
    for name, own in ids.items():
        both, wanted = f"the views {first!r} and {name!r}", ids[first]
        if own == wanted:
            continue
        if set(own).isdisjoint(wanted):  # a.jpg and a.txt are one item
            own, wanted = ([splitext(x)[0] for x in side] for side in (own, wanted))  # noqa: PTH122
        if set(own).isdisjoint(wanted):
            fault = (
                "{} have no id in common: name the items alike, or if the rows are in one order, "
            )
            raise InputError(message(fault + "read them with {ids:none}", both))
        if lonely := sorted(set(own).symmetric_difference(wanted)):
            raise InputError(f"of {both}, only one has the id {some(lonely)}: keep what both have")
        if own != wanted:
            if repeated(own) or repeated(wanted) or len(ids) < len(views):
                cause = "another view has no ids" if len(ids) < len(views) else "some ids repeat"
                raise InputError(f"{both} have their ids in other orders, and {cause}: sort them")
            row_of = {item: row for row, item in enumerate(own)}
            rows, split = np.array([row_of[item] for item in wanted]), views[name].split
            split = split and Split(*(np.sort(np.argsort(rows)[part]) for part in split))
            paired[name] = replace(views[name].select(rows), split=split)
    return paired


def view_file(path: Path, view: ViewName) -> Path:
    """Where one view's model is kept: model.npz becomes model-image.npz."""
    return path.with_stem(f"{path.stem}-{quote(view, safe='')}") if view else path


def _side_by_side(matrices: list[np.ndarray]) -> np.ndarray:
    if len(matrices) == 1:
        return matrices[0]
    size = sum(matrix.size for matrix in matrices) * np.result_type(*matrices).itemsize
    check_fits(size, "joining the views", "use fewer rows, since views cannot be streamed")
    return np.hstack(matrices)


def _common(datasets: Mapping[str, Dataset], field: str) -> Any:
    """The labels, the groups or the split, on which the views that have them must agree."""
    found = {name: x for name, data in datasets.items() if (x := getattr(data, field)) is not None}
    first = next(iter(found), None)
    for name, value in found.items():
        if field == "split":
            same = all(map(np.array_equal, map(np.sort, value), map(np.sort, found[str(first)])))
        else:
            columns = (as_labels(x).columns() for x in (value, found[str(first)]))
            same = np.array_equal(next(columns), next(columns))
        if not same:
            raise InputError(
                f"the views {first!r} and {name!r} differ in their {field}: "
                "each row must be the same item in every view"
            )
    return found.get(str(first))
