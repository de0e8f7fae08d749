"""The public face of a collection."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from jaxhash.base.checks import (
    FeaturesLike,
    LabelsLike,
    as_count,
    check_same_rows,
    finite_for_device,
)
from jaxhash.base.errors import InputError, interpreting, message, refuse_unused
from jaxhash.base.files import PathLike
from jaxhash.base.locks import delaying_forks
from jaxhash.base.memory import check_fits
from jaxhash.base.pickles import as_file, migration, through_file
from jaxhash.base.progress import progress_bar
from jaxhash.data import Dataset
from jaxhash.data.frames import check_same_order, column_names, from_frame
from jaxhash.data.items import Answer, Item, text_array
from jaxhash.methods.method import Method
from jaxhash.methods.options import as_non_negative, one_of
from jaxhash.models.compatible import (
    check_same_features,
    check_same_space,
    code_space,
    own_fingerprint,
)
from jaxhash.models.embedding import TrustedLabels, check_knows_classes
from jaxhash.models.model import Geometry, Model, ModelInput, check_is_model, column_order
from jaxhash.models.model_file import Maker, Types, assemble_model, model_parts
from jaxhash.models.named_arrays import build, checked, describe
from jaxhash.store import file
from jaxhash.store.quantiser import MOST_DETAIL, Rotation
from jaxhash.store.records import Filter, IdArray, Ids, IdSet, Records, check_rest_fits, own_ids
from jaxhash.store.state import State, Store
from jaxhash.store.suitability import Inspector
from jaxhash.store.two_stage import Encoded, Queries, TwoStage, chunk_size

ID_AND_LABEL_BYTES = 8 + 4

ItemLabels: TypeAlias = LabelsLike | Iterable[Iterable[int | str]]
Results = tuple[NDArray[np.float32], IdArray]
_Settings = tuple[int | None, float | None]  # the shortlist and the weight


class Collection:
    """Items that are added and searched by their features, and come back as ids.

    A search has two stages. The model's codes choose a shortlist, and a quantised copy of the
    features and the soft codes order it.

    Any number of threads may use one collection: each search sees a change
    whole or not at all, and a call that is refused changes nothing.

    Args:
        model: from `fit` or `load`.
        detail: the bits that are kept of each feature, from 0 to 8. With 0, only the codes are.
        trust_labels: whether an item that is added with labels is ranked by the code of its
            classes, in place of the predicted one. Labels that the model does not know are only
            tags. A large batch whose labels do not suit the model is refused.

    >>> import jaxhash
    >>> data = jaxhash.load_dataset("digits")
    >>> collection = Collection(jaxhash.fit(0, data, bits=12, anchors=50))
    >>> ids = collection.add(data.features[1:], ids=range(1, 1797), labels=data.labels[1:])
    >>> distances, ids = collection.search(data.features[:1], k=3)
    >>> data.labels[0], data.labels[ids[0]].tolist()
    (np.int64(0), [0, 0, 0])
    """

    def __init__(self, model: Model, detail: int = 4, trust_labels: bool = False) -> None:
        check_is_model(model)
        detail = as_count(detail, "detail", low=0, high=MOST_DETAIL)
        if one_of((False, True), trust_labels, "trust_labels"):
            refuse_unused({"trust_labels": not detail}, message("with {detail:0}"))
            check_knows_classes(model)
        self._model, self._trusts_labels = model, bool(trust_labels)
        self._search = TwoStage.of(model, detail, Geometry.of(model))
        self._inspector = Inspector(model, self._search)
        about = {"tags": [], "free_bytes": self._search.free_bytes}
        self._store = Store.empty(file.COLLECTION, model.bits, **about)

    @property
    def model(self) -> Model:
        """The model that encodes items and queries."""
        return self._model

    @property
    def detail(self) -> int:
        """The bits that are kept of each feature."""
        return self._search.detail

    @property
    def trust_labels(self) -> bool:
        """Whether the labels of new items set their codes for the ranking."""
        return self._trusts_labels

    @property
    def ids(self) -> IdArray:
        """The ids of all items: integers in ascending order, or text in the order of adding."""
        with self._store.reading() as state:
            return state.ids_at(state.listed())

    @property
    def bytes_per_item(self) -> int:
        """What an item takes in memory and in the file, apart from the text of a text id."""
        return self._search.bytes_per_item + ID_AND_LABEL_BYTES

    def __len__(self) -> int:
        return len(self._store)

    def __contains__(self, id: object) -> bool:
        with self._store.reading() as state:
            try:
                ids = own_ids([id])
                return len(ids) == 1 and bool(state.find(ids)[0] >= 0)
            except InputError:  # it is no id, or one of the other kind
                return False

    def __repr__(self) -> str:
        facts = f"{self.model.bits} bits, detail={self.detail}"
        return f"<jaxhash.Collection of {len(self):,} items, {facts}>"

    def add(
        self,
        features: FeaturesLike | Dataset,
        ids: Ids | None = None,
        labels: ItemLabels | None = None,
        *,
        unlabelled: int | str | None = None,
        progress: bool = True,
    ) -> IdArray:
        """Add items. Their features are read a chunk at a time, and are never copied whole.

        Args:
            features: `(items, model.dimensions)` numbers, which may be memory-mapped. A
                `Dataset` or a data frame brings its own ids and labels.
            ids: `(items,)`, all integers or all text, like the ids that are there already. By
                default they count on from the largest integer so far, or from 0.
            labels: a class name or id for each item, a list of them for each item, or a
                multi-hot matrix `(items, classes)`, whose columns' numbers, or names in a data
                frame, are then the labels.
            unlabelled: the class id, name or column that means "no label", as None and NaN do.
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
        return self._add(features, ids, labels, unlabelled, progress, replace=False)

    def upsert(
        self,
        features: FeaturesLike | Dataset,
        ids: Ids | None = None,
        labels: ItemLabels | None = None,
        *,
        unlabelled: int | str | None = None,
        progress: bool = True,
    ) -> IdArray:
        """Add items, and replace those that have the same ids. No search misses a replaced item.

        Args:
            features, ids, labels, unlabelled, progress: as in `add`. The ids are required, unless
                a `Dataset` brings them. A replaced item's old labels are dropped.

        Returns:
            The ids, `(items,)`.

        >>> import jaxhash
        >>> data = jaxhash.load_dataset("digits")
        >>> collection = Collection(jaxhash.fit(0, data, bits=12, anchors=50))
        >>> _ = collection.add(data.features[:2], ["a", "b"], labels=["old", "old"])
        >>> _ = collection.upsert(data.features[2:4], ["b", "c"], labels=["new", "new"])
        >>> [item.labels for item in collection.describe(["a", "b", "c"])]
        [('old',), ('new',), ('new',)]
        """
        return self._add(features, ids, labels, unlabelled, progress, replace=True)

    def _add(
        self, features: Any, ids: Any, labels: Any, unlabelled: Any, progress: bool, replace: bool
    ) -> IdArray:
        given, names = ModelInput(self.model, features), column_names(features) or ()
        count = len(given)
        check_same_order(features, labels, ids)
        if (ids is None or labels is None) and len(names) != self.model.dimensions:
            features = from_frame(
                features, labels, columns=column_order(self.model.feature_names, names or None)
            )
        with self._store.reading() as state:
            records = _records_of(features, count, ids, labels, unlabelled, state.label_columns)
            check_same_rows(count, "the items", len(records.numbers), "labels")
            # Bad ids are refused now, before the long work.
            (state.making_room(records.ids) if replace else state).new_keys(records.ids, count)
        check_fits(2 * count * self.bytes_per_item, f"adding {count:,} items", "lower the detail")
        trusted = TrustedLabels(self.model, *records.label_matrix()) if self.trust_labels else None
        with progress_bar(count, " items", progress, delay=2) as bar:

            def chunks() -> Iterator[Encoded]:
                for chunk in self._search.encoded(self.model, given, trusted=trusted):
                    yield chunk
                    bar.update(len(chunk.values))

            codes, columns, order = self._search.prepared(chunks(), count)
        if trusted is not None:
            trusted.check_agreement()
        keys = self._store.add(codes, records.ids, replace, records, columns, order)
        return text_array(records.ids) if isinstance(records.ids, list) else keys.copy()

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
        self._store.remove(own_ids(ids))

    def search(
        self,
        features: FeaturesLike | Dataset,
        k: int = 10,
        allowed: Ids | IdSet | None = None,
        labels: Ids | None = None,
        *,
        excluded: Ids | IdSet | None = None,
        all_labels: Ids | None = None,
        shortlist: int | None = None,
        weight: float | None = None,
        model: Model | None = None,
    ) -> Results:
        """Find the k best items for each query.

        The distance is `(1 − cosine) · (1 + weight · (1 − T) / 2)`, where T is the mean product of
        the two soft codes, from −1 to 1. If the model does not scale rows to unit length, half the
        squared Euclidean distance replaces `1 − cosine`. With `detail=0` it is the Hamming
        distance, plus a fraction under 1 that breaks ties.

        Args:
            features: the queries, `(queries, model.dimensions)`.
            k: the number of results. If there are fewer items to search, all are given.
            allowed: the ids to search among. Any that are not in the collection are ignored.
                For many ids that serve many searches, pass an `IdSet`.
            labels: one label or several. Only items that have at least one of them are searched.
            excluded: ids to leave out, given as `allowed` is.
            all_labels: one label or several. Only items that have all of them are searched.
            shortlist: how many items are scored. They are the nearest by their bits, after the
                filters, and any that tie with the last. By default it is 130 + 30 detail + 4 k,
                which grows with the items beyond 25,000, up to 3.3 times. It is up to 1,100 more
                as the weight falls to zero. In a large collection, it sets how many cells are read.
            weight: how much the codes count. 0 gives a plain cosine search. By default it is 12,
                or 2 in a collection that keeps only the codes' signs.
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
        k, wanted = as_count(k, "k"), Filter.of(allowed, labels, excluded, all_labels)
        with delaying_forks():
            state = self._store.state
            count, chunks, settings = self._queries(features, model, shortlist, weight)
            found = _nearest(self._search, state, state.mask(wanted), count, chunks, k, settings)
            return found[0], state.ids_at(found[1])

    def within(
        self,
        features: FeaturesLike | Dataset,
        distance: float,
        allowed: Ids | IdSet | None = None,
        labels: Ids | None = None,
        *,
        excluded: Ids | IdSet | None = None,
        all_labels: Ids | None = None,
        shortlist: int | None = None,
        weight: float | None = None,
        model: Model | None = None,
    ) -> list[Results]:
        """Find the items at or within a distance of each query, such as its near copies.

        Args:
            features, allowed, labels, excluded, all_labels, weight, model: as in `search`.
            distance: the largest distance, as `search` gives it.
            shortlist: by default every item is scored, so none is missed. For speed, give a number,
                such as 4,000. It grows to at least 16 for each result.

        Returns:
            For each query, the float32 distances and the ids, both `(found,)`, nearest first.

        Raises:
            InputError: as in `search`, or the results would not fit in memory.

        >>> import jaxhash
        >>> data = jaxhash.load_dataset("digits")
        >>> collection = Collection(jaxhash.fit(0, data, bits=12, anchors=50))
        >>> _ = collection.add(data.features[[0, 1, 0]])
        >>> [ids.tolist() for _, ids in collection.within(data.features[:3], 0.02)]
        [[0, 2], [1], []]
        """
        distance, found = as_non_negative(distance, "distance"), []
        with self._store.reading() as state:
            mask = state.mask(Filter.of(allowed, labels, excluded, all_labels))
            count, chunks, settings = self._queries(features, model, shortlist, weight)
            for queries in chunks:
                near = self._search.within(state.rows, mask, queries, distance, *settings)
                found += [(distances, state.ids_at(places)) for distances, places in near]
                check_rest_fits(found, count)
        return found

    def _queries(
        self, features: Any, model: Model | None, shortlist: object, weight: object
    ) -> tuple[int, Iterator[Queries], _Settings]:
        """Their number, the queries a chunk at a time, and the checked settings."""
        if model is not None:
            check_same_space(model, self.model)
            model = None if own_fingerprint(model) == own_fingerprint(self.model) else model
        settings = _checked(shortlist, weight, by_codes=bool(model or not self.detail))
        given = ModelInput(model or self.model, features)
        if model or self.model.code_space:  # then ours may be one of several views
            self._inspector.check_queries(self._store.state, model, features)
        chunks = self._search.encoded(model or self.model, given, is_own=model is None)
        return len(given), map(self._search.queries, chunks), settings

    def like(
        self,
        ids: Ids,
        k: int = 10,
        allowed: Ids | IdSet | None = None,
        labels: Ids | None = None,
        *,
        excluded: Ids | IdSet | None = None,
        all_labels: Ids | None = None,
        shortlist: int | None = None,
        weight: float | None = None,
    ) -> Results:
        """Search with stored items as the queries. None of them is its own neighbour.

        Args:
            ids: one id, or `(queries,)`.
            k, allowed, labels, excluded, all_labels, shortlist, weight: as in `search`.

        Returns:
            The distances and the ids, as from `search`. If a query has one result fewer than the
            others, its row ends with an infinite distance, and the id −1 or "".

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
        k, wanted = as_count(k, "k"), Filter.of(allowed, labels, excluded, all_labels)
        shortlist, weight = _checked(shortlist, weight, by_codes=not self.detail)
        with self._store.reading() as state:
            rows, own, mask = state.rows, state.places(own_ids(ids)), state.mask(wanted)
            size = chunk_size(self.model)
            pieces = (own[start : start + size] for start in range(0, len(own), size))
            chunks = (self._search.stored_queries(rows, piece) for piece in pieces)
            settings = k + 1, (shortlist and shortlist + 1, weight)
            distances, places = _nearest(self._search, state, mask, len(own), chunks, *settings)
            distances[places == own[:, None]] = np.inf
            width = min(k, places.shape[1] - int(len(own) and rows.has(mask, own).all()))
            kept = np.argsort(distances, axis=1, kind="stable")[:, :width]
            distances, places = (np.take_along_axis(x, kept, 1) for x in (distances, places))
            found = state.ids_at(places)
        found[np.isinf(distances)] = "" if state.has_text_ids else -1
        return distances, found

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
            InputError: the model has another code space, or gives some stored classes other codes,
                as one from another line of training may; or `same_features` is missing or untrue.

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
                message(
                    "the collection keeps a copy of the old features: pass {same_features:True} if "
                    "the new model takes the same ones, or {same_features:False} to drop that copy"
                )
            )
        if self.detail and same_features:
            check_same_features(self.model, model)
            if self.trust_labels:
                check_knows_classes(model)
        with self._store.reading() as state:
            self._inspector.check_model(state, model, same_features)
        if self.detail and same_features:
            return self._of(model, self._search, self._store.snapshot(), self.trust_labels)
        switched = type(self)(model, detail=0)
        header, contents, _, revisions = self._store.snapshot()
        header = header._replace(about=header.about | {"free_bytes": 0})
        columns = switched._search.columns(len(contents.ids)) | {"tags": contents.columns["tags"]}
        planes = np.ascontiguousarray(contents.planes[:, : header.width])
        contents = contents._replace(planes=planes, columns=columns, cells=file.NO_CELLS)
        switched._store = Store(file.COLLECTION, file.Opened(header, contents, None, revisions))
        return switched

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
        with self._store.reading() as state:
            places = state.listed() if ids is None else state.places(own_ids(ids))
            return state.records(places).items()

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
        return self._search.geometry.scaled(finite_for_device(given[:]))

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

        return [*draw_answers(path, answers(self, queries, zip(*results, strict=True)))]

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the collection and its model to one file, atomically and with no pickle.

        Other threads may search and change the collection meanwhile.

        Args:
            path: the file, whose name is taken as it is.
            overwrite: whether to replace a file that was not loaded or saved here, or that someone
                else has changed since. Otherwise that raises an `InputError`.

        >>> import jaxhash, tempfile
        >>> data = jaxhash.load_dataset("digits")
        >>> collection = Collection(jaxhash.fit(0, data, bits=12, anchors=50))
        >>> _ = collection.add(data)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     collection.save(f"{folder}/digits.collection")
        ...     Collection.load(f"{folder}/digits.collection")
        <jaxhash.Collection of 1,797 items, 12 bits, detail=4>
        """
        described, weights, _ = model_parts(self.model)
        parts = {
            "rotation": self._search.rotation._asdict(),
            "search": {"directions": self._search.directions},
            "model": weights,
        }
        arrays = {f"{part}.{name}": x for part in parts for name, x in parts[part].items()}
        geometry = describe(self._search.geometry._asdict(), "geometry", arrays, {})["fields"]
        about = {"dimensions": self._search.dimensions, "detail": self.detail, "model": described}
        about |= {"signs_only": self._search.signs_only, "trust_labels": self.trust_labels}
        self._store.save(path, overwrite, about | {"geometry": geometry}, arrays)

    @classmethod
    def load(cls, path: PathLike, method: str | Method | None = None) -> Self:
        """Open a saved collection. The file is mapped into memory, and only `save` changes it.

        Args:
            path: from `save` or `jaxhash collection`. While it is open, replace it only by
                renaming another file over it, as `save` does.
            method: as in `jaxhash.load`, for a model with a hash function of your own type.

        Returns:
            The collection, with its model.

        Raises:
            InputError: the file is damaged, of another kind, or from a newer release. Above 4 MB
                the items' checksums are read at their first use, which then raises this error.

        >>> import jaxhash, tempfile
        >>> data = jaxhash.load_dataset("digits")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Collection(jaxhash.fit(0, data, bits=12, anchors=50)).save(f"{folder}/empty")
        ...     Collection.load(f"{folder}/empty").model
        Model(method='s2d-boost', bits=12, dimensions=64)
        """
        return cls._load(path, method)

    @classmethod
    def _load(cls, path: PathLike, maker: Maker, to_replace: bool = False) -> Self:
        stored, arrays = file.read(path, file.COLLECTION, to_replace)
        about, weights = stored.header.about, file.under("model", arrays)
        model = assemble_model(about.pop("model", {}), weights, f"{path} is damaged", maker)
        with interpreting(f"{path} is damaged"):
            # After `with_model`, the geometry is that of an earlier model.
            kept = {name: build(x, arrays, {}) for name, x in about.pop("geometry", {}).items()}
            geometry = checked(Geometry(**kept)) if kept else Geometry.of(model)
            widths = {model.dimensions, about["dimensions"], len(geometry.centre)}
            if model.bits != stored.header.bits or len(widths) > 1:
                raise ValueError("its model does not match its items")
            facts = model.bits, model.dimensions, about["detail"], geometry
            rotation, directions = file.under("rotation", arrays), arrays["search.directions"]
            search = TwoStage(
                *facts, Rotation(**rotation), directions.astype("f4"), bool(about["signs_only"])
            )
            if not search.suits(stored.contents):
                raise ValueError("its header and its arrays do not agree")
        return cls._of(model, search, stored, bool(about["trust_labels"]))

    @classmethod
    def _of(cls, model: Model, search: TwoStage, stored: file.Opened, trusts_labels: bool) -> Self:
        new = cls.__new__(cls)
        new._model, new._search, new._trusts_labels = model, search, trusts_labels
        new._store, new._inspector = Store(file.COLLECTION, stored), Inspector(model, search)
        return new

    def __copy__(self) -> Self:
        return self._of(self.model, self._search, self._store.snapshot(), self.trust_labels)

    def __reduce__(self) -> tuple[Any, ...]:
        revisions, types = dict(self._store.revisions), model_parts(self.model)[2]
        return through_file(self, copy.copy(self).save, revisions, types)

    @classmethod
    def _unpickled(cls, data: bytes, revisions: Any, types: Types) -> Self:
        with as_file(data) as path:
            collection = cls._load(path, types, to_replace=True)
        collection._store.revisions = revisions
        return collection

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(migration("pickled_collection")(state))


def answers(collection: Collection, queries: Any, found: Iterable[Results]) -> list[Answer]:
    """Each query's results with what is known of each item. Queries are a `Dataset`, or ids."""
    if isinstance(queries, Dataset):
        asking = _records_of(queries, len(queries.features)).items()
    else:
        asking = collection.describe(queries)
    found = [(x[np.isfinite(x)], ids[np.isfinite(x)]) for x, ids in found]
    if len(asking) != len(found):
        raise InputError(f"there are {len(asking)} queries, but results for {len(found)}")
    return [
        Answer(query, collection.describe(ids), distances.tolist())
        for query, (distances, ids) in zip(asking, found, strict=True)
    ]


def _records_of(
    features: Any,
    count: int,
    ids: Any = None,
    labels: Any = None,
    unlabelled: object = "",
    earlier_columns: int | None = None,
) -> Records:
    """The ids and labels that are given, or else those of a `Dataset`."""
    classes, root = None, None
    if isinstance(features, Dataset):
        root = features.image_root if ids is None else None
        ids = features.ids if ids is None else ids
        if labels is None:
            labels, classes = features.labels, features.classes
    ids = None if ids is None else own_ids(ids)
    return Records.of(count, ids, labels, classes, unlabelled, root, earlier_columns)


def _checked(shortlist: object, weight: object, by_codes: bool) -> _Settings:
    if by_codes:
        refuse_unused({"weight": weight}, "where only codes are compared")
    return (
        None if shortlist is None else as_count(shortlist, "shortlist"),
        None if weight is None else as_non_negative(weight, "weight"),
    )


def _nearest(
    search: TwoStage,
    state: State,
    mask: np.ndarray,
    count: int,
    chunks: Iterable[Queries],
    k: int,
    settings: _Settings,
) -> tuple[np.ndarray, np.ndarray]:
    """The distances and the places for `count` queries, of which one chunk is held at a time."""
    k = min(k, state.rows.count_of(mask))
    state.check_results_fit(count, k)
    parts = [search.nearest(state.rows, mask, queries, k, *settings) for queries in chunks]
    if len(parts) == 1:
        return parts[0]
    parts.append((np.empty((0, k), np.float32), np.empty((0, k), np.int64)))
    distances, places = map(np.concatenate, zip(*parts, strict=True))
    return distances, places
