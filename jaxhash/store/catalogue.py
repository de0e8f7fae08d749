"""An index whose items have users' own ids and labels, by which a search can be filtered.

An item's *key* is its int64 id in the underlying `Index`. Integer ids are their own keys. Items
with text ids get keys that count up, and keep the text beside their code.
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxhash.base.checks import check_same_rows
from jaxhash.base.errors import InputError
from jaxhash.base.text import repeated, some
from jaxhash.data.items import Item, LabelNames, as_text_ids
from jaxhash.data.labels import as_label_names
from jaxhash.store import file
from jaxhash.store.arguments import check_distinct, ids_of, refuse
from jaxhash.store.file import Texts
from jaxhash.store.index import Index
from jaxhash.store.tags import Tags

if TYPE_CHECKING:
    from jaxhash.store.rows import Rows

OwnIds = np.ndarray | list[str]

_KEPT_MASKS = 64  # of label filters


def own_ids(value: Any, name: str = "ids") -> OwnIds:
    """One id or several, as an int64 vector or a list of text."""
    plain = isinstance(value, str | bytes | list | tuple | set | range) or hasattr(value, "shape")
    value = list(value) if isinstance(value, Iterable) and not plain else value
    return as_text_ids(value, name) or ids_of(value, name)


class Filter(NamedTuple):
    """An item passes if it has one of these ids and any of these labels. None passes all."""

    ids: OwnIds | None = None
    labels: frozenset[str] | None = None

    @classmethod
    def of(cls, allowed: Any, labels: Any) -> "Filter":
        ids = None if allowed is None else own_ids(allowed, "allowed")
        return cls(ids, None if labels is None else frozenset(map(str, as_label_names(labels))))


class NewItems(NamedTuple):
    """What is known of items that are to be added, in the order in which they were given."""

    ids: OwnIds | None
    labels: LabelNames
    image_root: str | None = None


class Catalogue(Index):
    """`insert`, `delete` and `describe` take users' ids. The methods of `Index` take keys."""

    @property
    def about(self) -> dict[str, Any]:
        """JSON values that are saved with the file."""
        return self._about

    @property
    def has_text_ids(self) -> bool | None:
        """None until the first item has been added."""
        return self._about.get("text_ids")

    def __contains__(self, value: object) -> bool:
        try:
            ids = own_ids([value])
            with self._reading() as rows:
                return len(ids) == 1 and bool(self._find(rows, ids)[0] >= 0)
        except InputError:
            if self._opened is None:  # the file is damaged
                self._rows()
            return False

    def check_new(self, items: NewItems, count: int) -> None:
        """Refuse now what `insert` would refuse, before long work on the items."""
        with self._reading() as rows:
            self._new_keys(rows, items, count)

    def insert(
        self,
        codes: np.ndarray,
        items: NewItems,
        columns: Mapping[str, np.ndarray] | None = None,
        order: np.ndarray | None = None,
        keys: np.ndarray | None = None,
    ) -> np.ndarray:
        """Add items and give their keys, which for text ids may also be chosen.

        The items are stored in the given `order`, in which the `columns` must be already.
        """
        order = np.arange(len(codes)) if order is None else order
        names = items.ids if isinstance(items.ids, list) else None
        texts = names and Texts.of([names[place] for place in order.tolist()])
        with self._changing() as rows:
            keys = self._new_keys(rows, items, len(codes), keys)
            if not len(codes):
                return keys
            with self._lock.writing():
                used, places = np.unique(items.labels.places, return_inverse=True)
                tags = self._tags.number((items.labels.sets[x], items.image_root) for x in used)
                columns = {**(columns or {}), "tags": tags[places[order]]}
                self._append(rows, codes[order], keys[order], texts or None, columns)
                self._about["text_ids"] = names is not None
                if names:
                    self._keys_by_text(rows).update(zip(names, keys.tolist(), strict=True))
        return keys

    def delete(self, ids: Any) -> None:
        ids = own_ids(ids)
        _check_distinct(ids)
        with self._changing() as rows:
            places = self._places(rows, ids)
            with self._lock.writing():
                rows.discard(places)
                for name in ids if isinstance(ids, list) else ():
                    del self._keys_by_text(rows)[name]

    def describe(self, ids: Any = None, *, keys: np.ndarray | None = None) -> list[Item]:
        """The items with these ids or keys, or all of them."""
        ids = None if ids is None else own_ids(ids)
        with self._reading() as rows:
            return self._items(rows, self._chosen(rows, ids, keys))

    def codes(self, ids: Any = None, *, keys: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The packed codes and the keys of the items with these ids or keys, or of all of them."""
        ids = None if ids is None else own_ids(ids)
        with self._reading() as rows:
            places = self._chosen(rows, ids, keys)
            return rows.codes(places), rows.ids[places]

    def keys_passing(self, wanted: Filter) -> np.ndarray:
        with self._reading() as rows:
            return rows.ids[self._listed(rows, self._mask(rows, wanted))]

    def label_names(self) -> list[str]:
        """The labels that some item has, as sorted text."""
        with self._reading() as rows:
            numbers = self._tag_numbers(rows)[self._listed(rows, rows.mask())]
            return sorted({str(x) for labels, _ in self._tags.used_by(numbers)[0] for x in labels})

    def ids_from_text(self, names: list[str], skip_unknown: bool = False) -> list[Any]:
        """The ids of stored items, from a command line, where every id is text."""
        ids: list[Any] = names if self.has_text_ids else [as_integer(name) for name in names]
        ids = [x for x in ids if x is not None]
        with self._reading() as rows:
            ids = [
                x for x, row in zip(ids, self._find(rows, own_ids(ids)), strict=True) if row >= 0
            ]
        if len(ids) < len(names) and not skip_unknown:
            held = set(map(str, ids))
            refuse([name for name in names if name not in held], f"is not in the {self._noun}")
        return ids

    def _start(self, stored: file.Opened) -> None:
        about = dict(stored.header.about)
        self._tags, self._by_text = Tags(about.pop("tags", ())), dict[str, int]()
        super()._start(stored._replace(header=stored.header._replace(about=about)))

    def _snapshot(self) -> tuple[file.Header, file.Contents]:
        header, contents = super()._snapshot()
        table, numbers = self._tags.used_by(contents.columns.get("tags", np.empty(0, np.int32)))
        header = header._replace(about=header.about | {"tags": table})
        return header, contents._replace(columns={**contents.columns, "tags": numbers})

    def _new_keys(
        self, rows: "Rows", items: NewItems, count: int, keys: np.ndarray | None = None
    ) -> np.ndarray:
        ids = items.ids
        check_same_rows(count, "the items", len(items.labels.places), "labels")
        if count and self.has_text_ids not in (None, isinstance(ids, list)):
            kind = "text" if self.has_text_ids else "integer"
            raise InputError(f"the {self._noun} has {kind} ids, so new items need {kind} ids too")
        if not isinstance(ids, list):
            return self._new_ids(rows, ids, count)
        check_same_rows(count, "the items", len(ids), "ids")
        _check_distinct(ids)
        held = self._keys_by_text(rows)
        refuse([name for name in ids if name in held], f"is already in the {self._noun}")
        return self._new_ids(rows, keys, count)

    def _keys_by_text(self, rows: "Rows") -> dict[str, int]:
        """Made when it is first needed, since a search that names no id can do without it."""
        if not self._by_text and self.has_text_ids:
            places = self._listed(rows, rows.mask())
            self._by_text = dict(zip(rows.texts.at(places), rows.ids[places].tolist(), strict=True))
        return self._by_text

    def _check_kind(self, ids: Any) -> None:
        if len(ids) and self.has_text_ids not in (None, isinstance(ids, list)):
            kind = "text" if self.has_text_ids else "integers"
            raise InputError(
                f"the id {some(ids[:1])} is not in the {self._noun}, whose ids are {kind}"
            )

    def _find(self, rows: "Rows", ids: OwnIds) -> np.ndarray:
        """The row of each id, or −1."""
        self._check_kind(ids)
        if not isinstance(ids, list):
            return rows.find(ids)
        held, places = self._keys_by_text(rows), np.full(len(ids), -1)
        known = [place for place, name in enumerate(ids) if name in held]
        places[known] = rows.find(np.array([held[ids[place]] for place in known], np.int64))
        return places

    def _places(self, rows: "Rows", ids: OwnIds) -> np.ndarray:
        places = self._find(rows, ids)
        refuse([ids[x] for x in np.flatnonzero(places < 0)], f"is not in the {self._noun}")
        return places

    def _chosen(self, rows: "Rows", ids: OwnIds | None, keys: Any = None) -> np.ndarray:
        if keys is not None:
            return rows.find(np.ascontiguousarray(keys, np.int64))
        return self._listed(rows, rows.mask()) if ids is None else self._places(rows, ids)

    def _listed(self, rows: "Rows", mask: np.ndarray) -> np.ndarray:
        """The rows of a mask, in the order in which items are listed."""
        return rows.rows_of(mask)

    def _mask(self, rows: "Rows", wanted: Filter) -> np.ndarray:
        mask = rows.mask(None if wanted.ids is None else self._known_keys(rows, wanted.ids))
        if wanted.labels is None:
            return mask
        if unknown := sorted(x for x in wanted.labels if not self._tags.knows(x)):
            warnings.warn(f"no item has the label {some(unknown)}", stacklevel=5)
        if (labelled := rows.masks.get(wanted.labels)) is None:
            labelled = rows.mask_where(self._tag_numbers(rows), self._tags.having(wanted.labels))
            kept = list(rows.masks.items())[1 - _KEPT_MASKS :]
            rows.masks = dict([*kept, (wanted.labels, labelled)])
        return mask & labelled

    def _known_keys(self, rows: "Rows", ids: OwnIds) -> np.ndarray:
        self._check_kind(ids)
        if not isinstance(ids, list):
            return ids
        held = self._keys_by_text(rows)
        if len(held) < rows.count:  # a codes file may repeat an id
            wanted, places = set(ids), rows.rows_of(rows.mask())
            return rows.ids[places[[name in wanted for name in rows.texts.at(places)]]]
        return np.array([held[name] for name in ids if name in held], np.int64)

    def _tag_numbers(self, rows: "Rows") -> np.ndarray:
        return rows.columns.get("tags", np.empty(0, np.int32))[: rows.size]

    def _ids_at(self, rows: "Rows", places: np.ndarray) -> np.ndarray:
        if not self.has_text_ids:
            return rows.ids[places]
        return text_array(rows.texts.at(places.ravel())).reshape(places.shape)

    def _items(self, rows: "Rows", places: np.ndarray) -> list[Item]:
        ids = rows.texts.at(places) if self.has_text_ids else rows.ids[places].tolist()
        tags = (self._tags.table[x] for x in self._tag_numbers(rows)[places].tolist())
        return [Item(name, *tag) for name, tag in zip(ids, tags, strict=True)]


def text_array(texts: list[str]) -> np.ndarray:
    """NumPy's text type, unless that would drop a NUL from the end of one."""
    return np.array(texts, object if any(text.endswith("\0") for text in texts) else str)


def as_integer(text: str, default: Any = None) -> Any:
    """The int64 that is written exactly so, as no integer is written "007", or else `default`."""
    number = int(text) if text.removeprefix("-").isdecimal() and len(text) <= 20 else None
    return number if str(number) == text and abs(number or 0) < 2**63 - 1 else default


def _check_distinct(ids: OwnIds) -> None:
    if isinstance(ids, list):
        refuse(repeated(ids), "is repeated")
    else:
        check_distinct(ids)
