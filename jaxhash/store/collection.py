"""The public face of a collection."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxhash.base.checks import FeaturesLike, LabelsLike, as_count, finite_for_device
from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike
from jaxhash.base.progress import progress_bar
from jaxhash.data import Dataset
from jaxhash.data.items import Answer, Item, LabelNames
from jaxhash.models.compatible import (
    check_same_features,
    check_same_space,
    code_space,
    own_fingerprint,
)
from jaxhash.models.model import Geometry, Model, ModelInput, check_is_model, project_chunk
from jaxhash.models.model_file import assemble, assemble_model, model_parts, named_arrays
from jaxhash.store.catalogue import Filter, NewItems, own_ids
from jaxhash.store.export_files import Items
from jaxhash.store.quantiser import MOST_DETAIL
from jaxhash.store.two_stage import SHORTLIST, Encoded, TwoStageIndex

KIND, FORMAT_VERSION = "collection", 1
_CHUNK_VALUES = 1 << 19  # features that are encoded at a time

Ids = ArrayLike | Iterable[int] | Iterable[str]
Results = tuple[NDArray[np.float32], NDArray[np.int64] | NDArray[np.str_]]


class Collection:
    """Items that are added and searched by their features, and come back as ids.

    A search has two stages. The model's codes choose a shortlist, and a quantised copy of the
    features orders it. Any number of threads may use one collection: each search sees a change
    whole or not at all, and a call that is refused changes nothing.

    Args:
        model: from `fit` or `load`.
        detail: the bits that are kept of each feature, from 0 to 8. With 0, only the codes are.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> collection = Collection(jaxhash.fit(0, data, bits=12, anchors=50))
    >>> ids = collection.add(data.features[1:], ids=range(1, 1797), labels=data.labels[1:])
    >>> distances, ids = collection.search(data.features[:1], k=3)
    >>> data.labels[0], data.labels[ids[0]].tolist()
    (np.int64(0), [0, 0, 0])
    """

    def __init__(self, model: Model, detail: int = 4) -> None:
        check_is_model(model)
        detail = as_count(detail, "detail", low=0, high=MOST_DETAIL)
        self._model, self._geometry = model, Geometry.of(model)
        self._index = TwoStageIndex(model.bits, model.dimensions, detail)

    @property
    def model(self) -> Model:
        """The model that encodes items and queries."""
        return self._model

    @property
    def detail(self) -> int:
        """The bits that are kept of each feature."""
        return self._index.detail

    @property
    def ids(self) -> NDArray[np.int64] | NDArray[np.str_]:
        """The ids of all items: integers in ascending order, or text in the order of adding."""
        return self._index.ids()

    @property
    def bytes_per_item(self) -> int:
        """What an item takes in memory and in the file, apart from the text of a text id."""
        return self._index.bytes_per_item

    def __len__(self) -> int:
        return len(self._index)

    def __contains__(self, id: object) -> bool:
        return id in self._index

    def __repr__(self) -> str:
        facts = f"{self.model.bits} bits, detail={self.detail}"
        return f"<jaxhash.Collection of {len(self):,} items, {facts}>"

    def add(
        self,
        features: FeaturesLike | Dataset,
        ids: Ids | None = None,
        labels: LabelsLike | Iterable[Iterable[int | str]] | None = None,
        *,
        unlabelled: int | str | None = None,
        progress: bool = True,
    ) -> NDArray[np.int64] | NDArray[np.str_]:
        """Add items. Their features are read a chunk at a time, and are never copied whole.

        Args:
            features: `(items, model.dimensions)` numbers, which may be memory-mapped or in a data
                frame. A `Dataset` brings its own ids and labels.
            ids: `(items,)`, all integers or all text, like the ids that are there already. By
                default they count on from the largest integer so far, or from 0.
            labels: a class name or id for each item, a list of them for each item, or a
                multi-hot matrix `(items, classes)`, whose columns' numbers, or names in a data
                frame, are then the labels.
            unlabelled: the class id that means "no label", as None and NaN always do.
            progress: whether to show a progress bar, if adding takes more than two seconds.

        Returns:
            The ids, `(items,)`.

        Raises:
            InputError: the features have the wrong width or are not finite, or an id is repeated
                or is in the collection already.

        >>> import jaxhash
        >>> data = jaxhash.load_dataset("digits")
        >>> collection = Collection(jaxhash.fit(0, data, bits=12, anchors=50))
        >>> collection.add(data.features[:2], ["a.png", "b.png"], labels=["0", "1"]).tolist()
        ['a.png', 'b.png']
        >>> "a.png" in collection
        True
        """
        given = ModelInput(self.model, features)
        items = new_items(features, len(given), ids, labels, unlabelled)
        with progress_bar(len(given), " items", progress, delay=2) as bar:

            def chunks() -> Iterator[Encoded]:
                for chunk in self._encoded(given):
                    yield chunk
                    bar.update(len(chunk.values))

            return self._index.extend(chunks(), len(given), items)

    def remove(self, ids: Ids) -> None:
        """Remove items. Their ids may be added again later.

        Args:
            ids: one id, or `(items,)`.

        Raises:
            InputError: an id is repeated, or is not in the collection.

        >>> import jaxhash
        >>> data = jaxhash.load_dataset("digits")
        >>> collection = Collection(jaxhash.fit(0, data, bits=12, anchors=50))
        >>> collection.remove(collection.add(data.features[:5])[:2])
        >>> collection.ids.tolist()
        [2, 3, 4]
        """
        self._index.delete(ids)

    def search(
        self,
        features: FeaturesLike | Dataset,
        k: int = 10,
        allowed: Ids | None = None,
        labels: Ids | None = None,
        *,
        shortlist: int = SHORTLIST,
        model: Model | None = None,
    ) -> Results:
        """Find the k best items for each query.

        The distance is `(1 − cosine) · (1 + 2 h / bits)`, where h is the Hamming distance. If the
        model does not scale rows to unit length, half the squared Euclidean distance replaces
        `1 − cosine`. With `detail=0` it is h, plus a fraction under 1 that breaks ties.

        Args:
            features: the queries, `(queries, model.dimensions)`.
            k: the number of results. If there are fewer items to search, all are given.
            allowed: the ids to search among. Any that are not in the collection are ignored.
            labels: one label or several. Only items that have at least one of them are searched.
            shortlist: how many of the nearest codes are ordered by their features. It is raised
                to k, and to the end of a tie in Hamming distance. Filters apply before it.
            model: the queries' own model, if they are of another view. It must share the
                collection's code space. Its features cannot be compared with the stored ones, so
                the ranking is that of `detail=0`.

        Returns:
            The float32 distances and the ids, both `(queries, min(k, items))`, nearest first.

        Raises:
            InputError: the features have the wrong width or are not finite, or a number is invalid.

        >>> import jaxhash
        >>> data = jaxhash.load_dataset("digits")
        >>> collection = Collection(jaxhash.fit(0, data, bits=12, anchors=50))
        >>> _ = collection.add(data)
        >>> collection.search(data.features[7:9], k=1)[1].tolist()
        [[7], [8]]
        >>> distances, ids = collection.search(data.features[7:8], k=3, labels=9)
        >>> data.labels[ids].tolist()
        [[9, 9, 9]]
        """
        settings = as_count(k, "k"), Filter.of(allowed, labels), as_count(shortlist, "shortlist")
        if model is not None:
            check_same_space(model, self.model)
        is_own = model is None or own_fingerprint(model) == own_fingerprint(self.model)
        other = None if is_own else model
        parts = list(self._encoded(ModelInput(other or self.model, features), other))
        parts = parts or [Encoded(np.empty((0, self.model.bits), "f4"), None)]
        queries = Encoded(*(_joined(arrays) for arrays in zip(*parts, strict=True)))
        return self._index.query(queries, *settings)

    def like(
        self,
        ids: Ids,
        k: int = 10,
        allowed: Ids | None = None,
        labels: Ids | None = None,
        *,
        shortlist: int = SHORTLIST,
    ) -> Results:
        """Search with stored items as the queries. None of them is its own neighbour.

        Args:
            ids: one id, or `(queries,)`.
            k, allowed, labels, shortlist: as in `search`.

        Returns:
            The distances and the ids, as from `search`.

        Raises:
            InputError: an id is not in the collection, or a number is invalid.

        >>> import jaxhash
        >>> data = jaxhash.load_dataset("digits")
        >>> collection = Collection(jaxhash.fit(0, data, bits=12, anchors=50))
        >>> _ = collection.add(data)
        >>> distances, ids = collection.like([0], k=3)
        >>> 0 in ids, data.labels[ids].tolist()
        (False, [[0, 0, 0]])
        """
        settings = as_count(k, "k"), Filter.of(allowed, labels), as_count(shortlist, "shortlist")
        return self._index.like(own_ids(ids), *settings)

    def with_model(self, model: Model, *, same_features: bool | None = None) -> Self:
        """A copy that keeps these items' codes, and encodes new items and queries by another model.

        Args:
            model: one that shares this code space, as from `fit` with `compatible_with`.
            same_features: whether it takes the same features as the old model, from the same
                encoder. If so, the quantised features are kept. If not, they cannot be compared
                with new queries, so the copy has `detail=0`. Required unless `detail` is 0 already.

        Returns:
            The new collection. This one does not change.

        Raises:
            InputError: the model has another code space, or `same_features` is missing or untrue.

        >>> import jaxhash
        >>> data = jaxhash.load_dataset("digits")
        >>> old = data.select(data.labels < 7)
        >>> collection = Collection(jaxhash.fit(0, old, bits=12, anchors=50))
        >>> _ = collection.add(old)
        >>> stored = jaxhash.stored_codes(collection)
        >>> model = jaxhash.fit(1, data, anchors=50, compatible_with=stored)
        >>> collection = collection.with_model(model, same_features=True)
        >>> _ = collection.add(data.select(data.labels >= 7))
        >>> data.labels[collection.search(data.features[9:10], k=3)[1]].tolist()
        [[9, 9, 9]]
        """
        check_same_space(model, self.model)
        model = replace(model, code_space=code_space(self.model) or model.code_space)
        if self.detail and same_features is None:
            raise InputError(
                "the collection keeps a copy of the old features: say whether the new model takes "
                "the same ones (same_features=True), or others, which drops that copy (False)"
            )
        if not (self.detail and same_features):
            return self._made_of(model, self._index.codes_only(model.dimensions))
        check_same_features(self.model, model)
        return self._made_of(model, copy.copy(self._index), self._geometry)

    def describe(self, ids: Ids) -> list[Item]:
        """Look up what is stored about some items.

        Args:
            ids: one id, or `(items,)`.

        Returns:
            For each, an `Item` with its `id`, `labels` and `image_root`.

        Raises:
            InputError: an id is not in the collection.

        >>> import jaxhash
        >>> data = jaxhash.load_dataset("digits")
        >>> collection = Collection(jaxhash.fit(0, data, bits=12, anchors=50))
        >>> _ = collection.add(data.features[:2], labels=[["round", "even"], ["odd"]])
        >>> [item.labels for item in collection.describe([0, 1])]
        [('round', 'even'), ('odd',)]
        """
        return self._index.describe(ids)

    def vectors(self, features: FeaturesLike | Dataset) -> NDArray[np.float32]:
        """Rows as the collection compares them. An exported collection is searched with these.

        Args:
            features: `(items, model.dimensions)`.

        Returns:
            float32 `(items, model.dimensions)`, scaled as the model scales its input.

        >>> import jaxhash
        >>> data = jaxhash.load_dataset("digits")
        >>> collection = Collection(jaxhash.fit(0, data, bits=12, anchors=50))
        >>> round(float(np.linalg.norm(collection.vectors(data.features[:1]))), 3)
        1.0
        """
        given = ModelInput(self.model, features)
        return self._geometry.scaled(finite_for_device(given[:]))

    def contact_sheet(
        self, path: PathLike, queries: Dataset | Ids, results: Results
    ) -> list[PathLike]:
        """Draw each query's image beside its results, for items that came from `image_features`.

        Args:
            path: a .png, .jpg or .html file.
            queries: the `Dataset` that was given to `search`, or the ids that were given to `like`.
            results: the distances and the ids that it gave. The first 50 queries are drawn.

        Returns:
            The images that could not be read, which are drawn as placeholders.

        Raises:
            InputError: the items did not come from images.
            MissingExtraError: the `images` extra is not installed.

        >>> collection.contact_sheet("cats.png", ids, collection.like(ids))  # doctest: +SKIP
        """
        from jaxhash.images.contact_sheet import draw_answers

        return [*draw_answers(path, answers(self, queries, results))]

    def save(self, path: PathLike) -> None:
        """Write the collection and its model to one file, atomically and with no pickle.

        Other threads may search and change the collection meanwhile.

        Args:
            path: the file, whose name is taken as it is.

        >>> import jaxhash, tempfile
        >>> data = jaxhash.load_dataset("digits")
        >>> collection = Collection(jaxhash.fit(0, data, bits=12, anchors=50))
        >>> _ = collection.add(data)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     collection.save(f"{folder}/digits.collection")
        ...     Collection.load(f"{folder}/digits.collection")
        <jaxhash.Collection of 1,797 items, 12 bits, detail=4>
        """
        header, arrays = model_parts(self.model)
        arrays = {f"model.{name}": array for name, array in arrays.items()}
        arrays |= {f"geometry.{name}": x for name, x in named_arrays(self._geometry).items()}
        self._index.write(path, (KIND, FORMAT_VERSION), {"model": header}, arrays)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Open a saved collection. The file is mapped into memory, and only `save` changes it.

        Args:
            path: from `save` or `jaxhash collection`. While it is open, replace it only by
                renaming another file over it, as `save` does.

        Returns:
            The collection, with its model.

        Raises:
            InputError: the file is damaged, of another kind, or from a newer release. Above 4 MB
                the checksums are read at the first use, which then raises this error.

        >>> import jaxhash, tempfile
        >>> data = jaxhash.load_dataset("digits")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Collection(jaxhash.fit(0, data, bits=12, anchors=50)).save(f"{folder}/empty")
        ...     Collection.load(f"{folder}/empty").model
        Model(method='s2d-boost', bits=12, dimensions=64)
        """
        index, arrays = TwoStageIndex.read(path, (KIND, FORMAT_VERSION))
        own = {x.removeprefix("model."): y for x, y in arrays.items() if x.startswith("model.")}
        model = assemble_model(index.about.pop("model", {}), own, f"{path} is damaged")
        geometry = Geometry.of(model)
        if "geometry.centre" in arrays:  # after `with_model`, it is that of an earlier model
            try:
                geometry = assemble(Geometry, arrays, "geometry")
            except (KeyError, ValueError) as error:
                raise InputError(f"{path} is damaged: {error}") from None
        widths = {model.dimensions, index.about["dimensions"], len(geometry.centre)}
        if model.bits != index.bits or len(widths) > 1:
            raise InputError(f"{path} is damaged: its model does not match its items")
        return cls._made_of(model, index, geometry)

    def __copy__(self) -> Self:
        return self._made_of(self.model, copy.copy(self._index), self._geometry)

    @classmethod
    def _made_of(cls, model: Model, index: TwoStageIndex, geometry: Geometry | None = None) -> Self:
        collection = cls.__new__(cls)
        collection._model, collection._index = model, index
        collection._geometry = geometry or Geometry.of(model)
        return collection

    def _encoded(self, given: ModelInput, other: Model | None = None) -> Iterator[Encoded]:
        """By the collection's own model, or by an `other` one, of whose rows only codes count."""
        model = other or self.model
        size = min(max(_CHUNK_VALUES // model.dimensions, 1), 4096)
        for place, rows in given.chunks(size):
            values = project_chunk(model, rows, len(given), size)
            centred = self._geometry.centred(rows) if self.detail and not other else None
            _check_not_too_large(place.start, values, centred)
            yield Encoded(values, centred)


def new_items(
    features: Any, count: int, ids: Any = None, labels: Any = None, unlabelled: object = None
) -> NewItems:
    """The ids and labels that are given, or else those of a `Dataset`."""
    classes, root = None, None
    if isinstance(features, Dataset):
        root = features.image_root if ids is None else None
        ids = features.ids if ids is None else ids
        if labels is None:
            labels, classes = features.labels, features.classes
    return NewItems(
        None if ids is None else own_ids(ids),
        LabelNames.of(labels, count, classes, unlabelled),
        root,
    )


def answers(collection: Collection, queries: Any, results: Results) -> list[Answer]:
    """Results with what is known of each item, for queries that are a `Dataset` or stored ids."""
    if isinstance(queries, Dataset):
        ids, labels, root = new_items(queries, len(queries.features))
        names = range(len(queries.features)) if ids is None else np.asarray(ids).tolist()
        asking = [Item(*pair, root) for pair in zip(names, labels.each(), strict=True)]
    else:
        asking = collection.describe(queries)
    if len(asking) != len(results[1]):
        raise InputError(f"there are {len(asking)} queries, but results for {len(results[1])}")
    return [
        Answer(query, collection.describe(ids), distances.tolist())
        for query, distances, ids in zip(asking, *results, strict=True)
    ]


def catalogue_of(collection: Collection) -> TwoStageIndex:
    return collection._index


def exported(collection: Collection) -> Items:
    """The items with their codes and, unless `detail` is 0, the features as they were kept."""
    codes, items, centred = collection._index.everything()
    vectors = map(collection._geometry.restored, centred) if collection.detail else None
    return Items.of(codes, collection.model.bits, items, vectors, collection.model.dimensions)


def _joined(arrays: tuple[Any, ...]) -> Any:
    return arrays[0] if len(arrays) == 1 or arrays[0] is None else np.concatenate(arrays)


def _check_not_too_large(first_row: int, values: np.ndarray, centred: np.ndarray | None) -> None:
    sizes = values.sum(1) + (0 if centred is None else np.einsum("if,if->i", centred, centred))
    if not (finite := np.isfinite(sizes)).all():
        raise InputError(
            f"the features in row {first_row + finite.argmin()} are too large for float32"
        )
