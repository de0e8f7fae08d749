"""Codes with no model, from an index file or a codes file, searched by users' ids and labels.

In an index file, an item's text is empty or a JSON object. Each of its keys is optional:
    id: its own id, as text. Without it, that is its key in decimal.
    labels: the names of its classes.
    image_root: the folder of its image, if that is not the index's.
The header's `about` may hold `model`, a fingerprint; `image_root`; and `labelled`.
"""

import json
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike
from jaxhash.base.text import repeated, some
from jaxhash.data.codes import OTHER_SPACE, Codes, label_names, names_of
from jaxhash.data.items import Answer, Item, LabelNames
from jaxhash.retrieval.asymmetric import asymmetric_search
from jaxhash.store import file
from jaxhash.store.catalogue import Catalogue, Filter, NewItems, as_integer
from jaxhash.store.file import Texts
from jaxhash.store.index import Index
from jaxhash.store.tags import Tags


class CodeQueries(NamedTuple):
    items: list[Item]
    codes: np.ndarray
    values: np.ndarray | None = None  # to re-rank by the asymmetric distance
    keys: np.ndarray | None = None  # if they are stored items, none of which is its own neighbour


class CodeCatalogue(Catalogue):
    @classmethod
    def load(cls, path: PathLike) -> Self:
        stored = file.read(path)[0]
        stored.check()
        with file.checking(path):
            return cls._opening_index(stored.header, stored.contents)

    @classmethod
    def of_index(cls, index: Index) -> Self:
        return cls._opening_index(*index.__getstate__())

    @classmethod
    def of_rows(cls, codes: Codes, rows: np.ndarray) -> Self:
        """Some rows of a codes file, whose row numbers are the keys. Its ids may repeat."""
        from jaxhash.retrieval.cpu.scan import as_planes

        labels = label_names(codes)
        about = {
            "text_ids": codes.ids is not None,
            "labelled": codes.labels is not None,
            "tags": [(names, codes.image_root) for names in labels.sets],
        }
        texts = Texts.of([] if codes.ids is None else names_of(codes, rows))
        columns = {"tags": Tags().number(about["tags"])[labels.places[rows]]}  # type: ignore[arg-type]
        planes = as_planes(np.ascontiguousarray(codes.codes[rows]))
        contents = file.Contents(planes, rows.astype(np.int64), texts, columns)
        catalogue = cls.__new__(cls)
        catalogue._start(file.Opened(file.Header(8 * planes.shape[1], 0, about), contents))
        return catalogue

    @classmethod
    def _opening_index(cls, header: file.Header, contents: file.Contents) -> Self:
        texts = contents.texts.at(np.arange(len(contents.texts.ends)))
        fields = json.loads(f"[{','.join(text or '{}' for text in texts)}]")
        root, tags = header.about.get("image_root"), Tags()
        numbers = np.repeat(tags.number([((), root)]), len(contents.ids))
        numbers[: len(texts)] = tags.number(
            (tuple(x.get("labels", ())), x.get("image_root", root)) for x in fields
        )
        names = []
        if any("id" in x for x in fields):
            fields += [{}] * (len(contents.ids) - len(fields))
            names = [
                str(x.get("id", key)) for x, key in zip(fields, contents.ids.tolist(), strict=True)
            ]
        about = header.about | {"text_ids": bool(names), "tags": tags.table}
        contents = contents._replace(texts=Texts.of(names), columns={"tags": numbers})
        catalogue = cls.__new__(cls)
        catalogue._start(file.Opened(header._replace(about=about), contents))
        return catalogue

    def save(self, path: PathLike) -> None:
        header, contents = self._snapshot()
        root, texts = self.about.get("image_root"), []
        for item, key in zip(self.describe(), contents.ids.tolist(), strict=True):
            fields: dict[str, Any] = {} if str(item.id) == str(key) else {"id": item.id}
            fields |= {"labels": list(map(str, item.labels))} if item.labels else {}
            fields |= {} if item.image_root in (None, root) else {"image_root": item.image_root}
            texts.append(json.dumps(fields, separators=(",", ":")) if fields else "")
        about = {x: y for x, y in header.about.items() if x not in ("tags", "text_ids")}
        described = file.Contents(contents.planes, contents.ids, Texts.of(texts))
        file.write(path, header._replace(about=about), described)

    def check_suits(self, codes: Codes, path: PathLike) -> None:
        if codes.bits != self.bits:
            raise InputError(
                f"codes of different lengths: those of {path} have {codes.bits} bits and the "
                f"index's have {self.bits}"
            )
        if codes.model and self.about.get("model", codes.model) != codes.model:
            raise InputError(f"{path} and the index " + OTHER_SPACE)

    def add_rows(self, codes: Codes, rows: np.ndarray, path: PathLike, first: bool) -> np.ndarray:
        """Add some rows of a codes file, and give their keys.

        Rows with no ids are named by their row numbers in the `first` file, and later by new keys.
        """
        self.check_suits(codes, path)
        self._use_text_ids()
        if first or codes.ids is not None:
            names = names_of(codes, rows)
        else:
            names = [str(self._next_id + place) for place in range(len(rows))]
        if twice := repeated(names):
            raise InputError(f"{path} repeats ids: {some(twice)}")
        if taken := self.describe(keys=self.keys_passing(Filter(names))):
            raise InputError(
                f"the index already has ids that {path} would add: {some([x.id for x in taken])}"
            )
        facts = {"model": codes.model, "image_root": codes.image_root}
        for name, fact in (facts | {"labelled": codes.labels is not None}).items():
            if fact:
                self.about.setdefault(name, fact)
        labels = label_names(codes)
        items = NewItems(names, LabelNames(labels.sets, labels.places[rows]), codes.image_root)
        return self.insert(codes.codes[rows], items, keys=self._as_keys(names, path))

    def answers(
        self,
        queries: CodeQueries,
        k: int | None,
        wanted: Filter,
        radius: int | None = None,
        shortlist: int | None = None,
    ) -> list[Answer]:
        """The k nearest items, or with a `radius` all within it, or the nearest k of those."""
        allowed = None if wanted.ids is wanted.labels is None else self.keys_passing(wanted)
        own = int(queries.keys is not None)
        found: Iterable[Any]
        if radius is not None:
            found = self.within(queries.codes, radius, allowed)
        elif queries.values is None:
            found = zip(*self.search(queries.codes, (k or 1) + own, allowed), strict=True)
        else:
            codes, keys = self.codes(keys=allowed)
            length = shortlist and shortlist + own
            distances, best = asymmetric_search(
                queries.values, codes, (k or 1) + own, shortlist=length
            )
            found = zip(distances, keys[best], strict=True)
        answers = []
        for place, (distances, keys) in enumerate(found):
            kept = np.arange(len(keys))
            kept = (kept if queries.keys is None else kept[keys != queries.keys[place]])[:k]
            neighbours = self.describe(keys=keys[kept])
            answers.append(Answer(queries.items[place], neighbours, distances[kept].tolist()))
        return answers

    def _use_text_ids(self) -> None:
        """An index file may mix both kinds of id, so all are text while it is being changed."""
        if not self.has_text_ids:
            with self._changing() as rows, self._lock.writing():
                rows.texts = Texts.of(list(map(str, rows.ids[: rows.size].tolist())))
                self.about["text_ids"] = True

    def _as_keys(self, names: list[str], path: PathLike) -> np.ndarray | None:
        """The ids as keys, so that `Index` sees the same ones, if all of them can be."""
        numbers = [as_integer(name, default=-1) for name in names]
        if min(numbers, default=-1) < 0:
            return None
        with self._reading() as rows:
            if (rows.find(keys := np.array(numbers, np.int64)) < 0).all():
                return keys
        warnings.warn(
            f"items with text ids hold some of the numbers in {path}: the commands show its own "
            "ids, but jaxhash.Index in Python gives others",
            stacklevel=2,
        )
        return None
