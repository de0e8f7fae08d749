"""The store that `Index` and `Collection` hold: one state at a time, which is never altered.

A change builds the next `State` aside, and takes effect by one assignment. So a reader needs no
lock, and a change that fails or is interrupted is either whole or absent.

An item's *key* is the int64 that its row holds, and its *place* is the number of that row. Integer
ids are their own keys. Items with text ids get keys that count up, and keep the text beside them.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxhash.base.archive import revision_of
from jaxhash.base.checks import check_same_rows
from jaxhash.base.errors import InputError, message, warn
from jaxhash.base.files import PathLike, real_path
from jaxhash.base.locks import delaying_forks
from jaxhash.base.memory import check_fits
from jaxhash.base.text import some
from jaxhash.data.items import text_array
from jaxhash.store import file
from jaxhash.store.file import Contents, Header, Kind, Opened, Texts
from jaxhash.store.records import (
    LARGEST_ID,
    Filter,
    IdSet,
    OwnIds,
    Records,
    Tags,
    as_integer,
    check_distinct,
    own_ids,
    refuse,
)

if TYPE_CHECKING:
    from jaxhash.store.rows import StoredRows

_MOST_ROWS = 2**31 - 1
_RESULT_BYTES = 32  # a distance, a place and an id, with their copies on the way
_ADDING_BYTES = 24  # an item's key, with its copies on the way
_KEPT_MASKS = 64  # of label filters
_WORTH_SORTING = 1 << 15  # rows that were added since all were last sorted
_UNSORTED_SHARE = 1 / 8  # and their share of all rows
_USE_UPSERT = message(": to replace items, use {upsert}")
_CHANGED_SINCE = (
    "{} has changed since this {} was loaded or saved, and saving would erase those changes: load "
    "it again and repeat yours, save to another file, or pass {overwrite:True}"
)
_NEVER_LOADED = (
    "{} exists, and this {} was not loaded from it, so saving would erase it: load it and add to "
    "it, save to another file, or pass {overwrite:True}"
)
_NO_TAGS, _NO_KEYS = np.empty(0, np.int32), np.empty(0, np.int64)


class ChangedFileError(InputError):
    """Saving would erase what someone else has saved."""


class Store:
    """The present state, and the means to replace it."""

    def __init__(self, kind: Kind, stored: Opened) -> None:
        self.kind, self.bits = kind, stored.header.bits
        self._held: State | Opened = stored  # until its first use
        # A signal handler runs in a thread that may hold any of these, so they are re-entrant.
        self._opening, self._one_change = threading.RLock(), threading.RLock()
        self._one_save, self._is_changing = threading.RLock(), False
        self.revisions = {path: list(known) for path, known in stored.revisions.items()}

    @classmethod
    def empty(cls, kind: Kind, bits: int, **about: Any) -> Store:
        header = Header(bits, 0, about)
        return cls(kind, Opened(header, file.empty(header)))

    def __len__(self) -> int:
        held = self._held
        return held.rows.count if isinstance(held, State) else len(held.contents.ids)

    @property
    def state(self) -> State:
        """The items as they are now. The first use checks the file, and imports Numba."""
        if not isinstance(self._held, State):
            with delaying_forks(), self._opening:
                if isinstance(stored := self._held, Opened):
                    if stored.pending:
                        stored.pending()
                    state = State.of(self.kind, stored.header, stored.contents).tidied()
                    if self._held is stored:  # unless a signal handler has opened it meanwhile
                        self._held = state
        assert isinstance(self._held, State)
        return self._held

    @contextmanager
    def reading(self) -> Iterator[State]:
        """The state, for work that a fork must not cut short. Changes go on meanwhile."""
        with delaying_forks():
            yield self.state

    def change(self, make: Callable[[State], State]) -> State:
        """Replace the state by what `make` makes of it. Other changes wait meanwhile."""
        with delaying_forks(), self._one_change:
            if self._is_changing:
                raise InputError(
                    f"the {self.kind.name} cannot be changed by a signal handler that interrupted "
                    "another change: set a flag there, and make the change afterwards"
                )
            try:
                self._is_changing = True
                self._held = state = make(self.state).tidied()
            finally:
                self._is_changing = False
            return state

    def add(
        self, codes: np.ndarray, ids: OwnIds | None, replace: bool = False, *details: Any
    ) -> np.ndarray:
        """Add items, with the `details` of `State.with_items`, and give their keys.

        With `replace`, any items that have these ids are removed in the same step.
        """
        keys, what = _NO_KEYS, f"adding {len(codes):,} items"
        check_fits(len(codes) * (codes.shape[1] + _ADDING_BYTES), what, "add fewer at a time")

        def make(state: State) -> State:
            nonlocal keys
            state = state.making_room(ids) if replace else state
            keys = state.new_keys(ids, len(codes))
            return state.with_items(codes, keys, *details)

        self.change(make)
        return keys

    def remove(self, ids: OwnIds) -> None:
        self.change(lambda state: state.without(ids))

    def snapshot(self) -> Opened:
        """The items as a file holds them. Later changes leave these as they are."""
        revisions = dict(self.revisions)  # first, so that they are never newer than the items
        with self.reading() as state:
            return Opened(*state.stored(), None, revisions)

    def save(
        self,
        path: PathLike,
        overwrite: bool,
        about: Mapping[str, Any] | None = None,
        others: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """Write the file, unless it holds what we have neither loaded nor saved."""
        target = real_path(path)

        def approve(draft: Path) -> None:
            is_filled = target.is_file() and target.stat().st_size > 0
            found, known = is_filled and revision_of(target), self.revisions.get(str(target), [])
            if is_filled and found not in known and not overwrite:
                fault = _CHANGED_SINCE if known else _NEVER_LOADED
                raise ChangedFileError(message(fault, path, self.kind.name))
            # Either is ours, so that an interruption here does not refuse the next save.
            self.revisions[str(target)] = [found, revision_of(draft)]

        with delaying_forks(), self._one_save:  # or an earlier state might be written last
            header, contents, *_ = self.snapshot()
            header = header._replace(about={**header.about, **(about or {})})
            file.write(path, header, contents, self.kind, others, approve)
            del self.revisions.get(str(target), [])[:-1]


class State(NamedTuple):
    """The items at one moment. Any thread may read a state, for as long as it likes.

    States share spare room and lookups. So make a longer state only inside `Store.change`, and
    look nothing up in it until that has returned.
    """

    kind: Kind
    header: Header  # its `about` has "tags" if items have labels, and "text_ids" once any is added
    rows: StoredRows
    tags: Tags
    unsorted: int = 0  # rows that were added since all were last sorted

    @classmethod
    def of(cls, kind: Kind, header: Header, contents: Contents) -> State:
        from jaxhash.store.rows import StoredRows  # which imports Numba

        return cls(kind, header, StoredRows(contents), Tags(header.about.get("tags", ())))

    @property
    def has_text_ids(self) -> bool | None:
        """None until the first item has been added."""
        return self.header.about.get("text_ids", False if self.rows.size else None)

    @property
    def label_columns(self) -> int | None:
        """As `Records.columns`, for the last items that came with labels."""
        return self.header.about.get("label_columns")

    # Finding items

    def find(self, ids: OwnIds) -> np.ndarray:
        """The place of each id, or −1."""
        return self.rows.find(self._of_own_kind(ids))

    def places(self, ids: OwnIds) -> np.ndarray:
        """The place of each id. All must be there."""
        places = self.find(ids)
        refuse([ids[x] for x in np.flatnonzero(places < 0)], f"is not in the {self.kind.name}")
        return places

    def mask(self, wanted: Filter) -> np.ndarray:
        """The mask of the rows that pass."""
        mask = self.rows.mask()
        if wanted.allowed is not None:
            mask = mask & self.rows.mask_of(self._of_own_kind(wanted.allowed))
        if wanted.excluded is not None:
            mask = mask & ~self.rows.mask_of(self._of_own_kind(wanted.excluded))
        if wanted.flags > 2 or wanted.flags == self.label_columns == 2:
            raise InputError(
                "the filter's labels look like a row of a label matrix: for such a row pass "
                "set(np.flatnonzero(row > 0)), and write the classes 0 and 1 as a set, {0, 1}"
            )
        if wanted.labels is not None:
            mask = mask & self._mask_of_labels(wanted.labels)
        for label in sorted(wanted.all_labels or ()):
            mask = mask & self._mask_of_labels(frozenset([label]))
        return mask

    def _mask_of_labels(self, labels: frozenset[str]) -> np.ndarray:
        rows = self.rows
        if unknown := sorted(x for x in labels if not self.tags.knows(x)):
            warn(f"no item has the label {some(unknown)}")
        if (mask := rows.masks.get(labels)) is None:
            mask = rows.mask_where(self._tag_numbers(), self.tags.having(labels))
            rows.masks = dict([*list(rows.masks.items())[1 - _KEPT_MASKS :], (labels, mask)])
        return mask

    def listed(self, mask: np.ndarray | None = None) -> np.ndarray:
        """The places in a mask, or of all items, in the order in which users see them."""
        places = self.rows.rows_of(self.rows.mask() if mask is None else mask)
        return places[np.argsort(self.rows.ids[places])] if self.kind.by_code else places

    def ids_from_text(self, names: list[str], skip_unknown: bool = False) -> OwnIds:
        """The ids of stored items, from a source in which every id is text."""
        ids: list[Any] = names if self.has_text_ids else [as_integer(name) for name in names]
        ids = [x for x in ids if x is not None]
        ids = [x for x, place in zip(ids, self.find(own_ids(ids)), strict=True) if place >= 0]
        if len(ids) < len(names) and not skip_unknown:
            held = set(map(str, ids))
            refuse([name for name in names if name not in held], f"is not in the {self.kind.name}")
        return own_ids(ids)

    # Describing them

    def ids_at(self, places: np.ndarray) -> np.ndarray:
        """The ids, in an array of the same shape."""
        if not self.has_text_ids:
            return self.rows.ids[places]
        distinct, numbers = np.unique(places, return_inverse=True)
        texts = text_array(self.rows.texts.at(distinct))
        check_fits(places.size * texts.itemsize, f"{places.size:,} ids", "ask for fewer at a time")
        return texts[numbers].reshape(places.shape)

    def ids_of_keys(self, keys: np.ndarray) -> np.ndarray:
        if not self.has_text_ids:
            return keys
        return self.ids_at(self.rows.find(keys.ravel()).reshape(keys.shape))

    def check_results_fit(self, queries: int, k: int, each: int = _RESULT_BYTES) -> None:
        """Refuse a search at once if its results, of `each` bytes and an id, will not fit."""
        if self.has_text_ids:  # NumPy takes four bytes a character
            each += _RESULT_BYTES + 4 * len(self.rows.texts.data) // max(self.rows.size, 1)
        what, way_out = f"{k:,} results a query", "use fewer queries at a time, or a smaller k"
        check_fits(queries * k * each, what, way_out)

    def codes_at(self, places: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.rows.codes(places)[:, : self.header.code_bytes])

    def records(self, places: np.ndarray) -> Records:
        ids = self.rows.texts.at(places) if self.has_text_ids else self.rows.ids[places]
        if "tags" not in self.header.about:
            return Records.of(len(places), ids)
        return Records(ids, self.tags.table, self._tag_numbers()[places])

    def label_names(self) -> list[str]:
        """The labels that some item has, as sorted text."""
        if "tags" not in self.header.about:
            return []
        used, _ = self.tags.used_by(self._tag_numbers()[self.rows.rows_of(self.rows.mask())])
        return sorted({str(name) for labels, _ in used for name in labels})

    def stored(self) -> tuple[Header, Contents]:
        """As a file holds the items: the live rows alone, and only the tags that they have."""
        header, contents = self.header, self._contents()
        if "tags" not in header.about:
            return header, contents
        table, numbers = self.tags.used_by(contents.columns.get("tags", _NO_TAGS))
        header = header._replace(about=header.about | {"tags": table})
        return header, contents._replace(columns={**contents.columns, "tags": numbers})

    def _contents(self) -> Contents:
        """The live rows alone, arranged for a collection's search if this is one."""
        if not self.kind.by_code:
            return self.rows.contents()
        from jaxhash.store.shortlist import arranged

        live = self.rows.rows_of(self.rows.mask())
        places, cells = arranged(live, self.rows.codes(live), self.rows.cells, self.header)
        in_place = bool((places[1:] > places[:-1]).all())
        return self.rows.contents(None if in_place else places)._replace(cells=cells)

    # Making the next state

    def new_keys(self, ids: OwnIds | None, count: int) -> np.ndarray:
        """Check the ids of `count` new items, and give their keys: those ids, or unused numbers."""
        name, next_id, is_text = self.kind.name, self.header.next_id, isinstance(ids, list)
        if count and self.has_text_ids not in (None, is_text):
            kind = "text" if self.has_text_ids else "integer"
            raise InputError(f"the {name} has {kind} ids, so new items need {kind} ids too")
        if self.rows.size + count > _MOST_ROWS:
            raise InputError(f"the {name} can hold at most {_MOST_ROWS:,} items")
        if ids is not None:
            check_same_rows(count, "the items", len(ids), "ids")
            check_distinct(ids)
            if count and self.rows.count and (isinstance(ids, list) or ids.min() < next_id):
                taken = np.flatnonzero(self.rows.find(ids) >= 0)
                refuse([ids[x] for x in taken], f"is already in the {name}", _USE_UPSERT)
        if isinstance(ids, np.ndarray):
            return ids
        if next_id + count - 1 > LARGEST_ID:
            raise InputError("no unused ids are left above the largest so far: give ids")
        keys = np.arange(count, dtype=np.int64)
        keys += min(next_id, LARGEST_ID)
        return keys

    def with_items(
        self,
        codes: np.ndarray,
        keys: np.ndarray,
        records: Records | None = None,
        columns: Mapping[str, np.ndarray] | None = None,
        order: np.ndarray | None = None,
    ) -> State:
        """With more items, whose `keys` are unused. Codes under integer ids need no `records`.

        They are stored in the given `order`, in which the `columns` must be already.
        """
        if not len(codes):
            return self
        about, texts, columns = self.header.about, None, dict(columns or {})
        if order is not None:
            codes, keys = codes[order], keys[order]
        if records is not None:
            order = np.arange(len(codes)) if order is None else order
            used, numbers = np.unique(records.numbers, return_inverse=True)
            columns["tags"] = self.tags.number(records.tags[x] for x in used)[numbers[order]]
            if isinstance(names := records.ids, list):
                texts = Texts.of([names[item] for item in order.tolist()])
            about = {"tags": []} | about | {"text_ids": texts is not None}
            about |= {} if records.columns is None else {"label_columns": records.columns}
        header = Header(self.header.bits, max(self.header.next_id, int(keys.max()) + 1), about)
        rows = self.rows.with_rows(codes, keys, texts, columns)
        unsorted = self.unsorted + self.kind.by_code * len(codes)
        return State(self.kind, header, rows, self.tags, unsorted)

    def without(self, ids: OwnIds) -> State:
        check_distinct(ids)
        return self._replace(rows=self.rows.without(self.places(ids)))

    def making_room(self, ids: OwnIds | None) -> State:
        """Without the items that have any of these ids."""
        if ids is None:
            raise InputError("upsert needs ids, to tell which items are to be replaced")
        check_distinct(ids)
        places = self.find(ids)
        return self._replace(rows=self.rows.without(places[places >= 0]))

    def tidied(self) -> State:
        """The same items in fresh rows, if too many are removed or out of order."""
        from jaxhash.store.shortlist import needs_cells

        rows = self.rows
        lacks_cells = needs_cells(self.header, rows.count) and not len(rows.cells.ends)
        is_unsorted = self.unsorted > max(_WORTH_SORTING, _UNSORTED_SHARE * rows.size)
        if rows.wasteful or lacks_cells or is_unsorted:
            with suppress(InputError):  # with no memory for a copy, the rows serve as they are
                return State.of(self.kind, *self.stored())
        return self

    def _of_own_kind(self, given: Any) -> Any:
        ids = given._ids if isinstance(given, IdSet) else given
        if len(ids) and self.has_text_ids not in (None, isinstance(ids, list)):
            kind = "text" if self.has_text_ids else "integers"
            raise InputError(
                f"the id {some([ids[0]])} is not in the {self.kind.name}, whose ids are {kind}"
            )
        return given

    def _tag_numbers(self) -> np.ndarray:
        return self.rows.columns.get("tags", _NO_TAGS)[: self.rows.size]
