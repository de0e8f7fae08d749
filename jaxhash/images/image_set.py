"""The images of a source, with their labels and split, and the one way to read them."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from jaxhash.base.errors import Caution, InputError
from jaxhash.base.memory import cores
from jaxhash.base.progress import Report, progress_bar
from jaxhash.data import Dataset, Split
from jaxhash.data.dataset import without_queries
from jaxhash.images.checkpoints import Checkpoint
from jaxhash.images.decoding import BILINEAR, UnreadableImageError, square_pixels
from jaxhash.readers.messages import listing
from jaxhash.readers.stored_split import split_of_rows

CHUNK_ROWS = 256
_MOST_DECODERS = 8
_MOST_BATCHES = 4  # at once: XLA alone leaves cores idle between its products


@dataclass(frozen=True)
class ImageSet:
    """A row for each image.

    Attributes:
        root: what the ids are relative to.
        ids: each image's path, with forward slashes.
        labels: positions in `classes` `(n,)`, a 0/1 matrix `(n, c)`, or None.
        classes: the names of the classes.
        split: the source's own split, if it has one.
        pixels: RGB images `(n, height, width, 3)`, for a source that has no file for each.
        notes: what the reader found and chose, a line each.
    """

    root: Path
    ids: Sequence[str]
    labels: np.ndarray | None = None
    classes: tuple[str, ...] = ()
    split: Split | None = None
    pixels: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def image(self, row: int) -> Path | np.ndarray:
        """The file or the pixels of a row."""
        return self.root / self.ids[row] if self.pixels is None else self.pixels[row]

    def noting(self, note: str) -> Self:
        """The same, with one more note."""
        return replace(self, notes=(*self.notes, note))

    def divided(self, parts: Mapping[str, Sequence[int]]) -> Self:
        """The same with a split, from the rows of each part as `split_of_rows` takes them."""
        notes = list(self.notes)
        given = split_of_rows({part: np.array(x, np.int64) for part, x in parts.items()}, notes)
        if given is None:
            return self.noting("no split: that needs test, and train or database")
        if leaked := int(np.isin(given.query, np.append(given.train, given.database)).sum()):
            notes.append(f"test images left out of train and database: {leaked:,}")
        return replace(self, split=_checked(without_queries(given)), notes=tuple(notes))

    def with_features(self, features: np.ndarray, readable: np.ndarray) -> Dataset:
        """The `readable` rows, with their `features` `(readable rows, d)`. The split follows."""
        ids, classes, root = np.array(self.ids), self.classes or None, str(self.root)
        listed = Dataset(np.empty((len(ids), 0)), self.labels, None, ids, classes, image_root=root)
        renumbered = np.cumsum(readable) - 1
        split = self.split and _checked(Split(*(renumbered[x[readable[x]]] for x in self.split)))
        return replace(listed.select(readable), features=features, split=split)

    def describe(self) -> list[str]:
        """What was found, a line for each fact."""
        lines = [f"images: {len(self.ids):,} in {self.root}"]
        if self.labels is None:
            lines.append("labels: none")
        else:
            lines.append(f"classes: {len(self.classes):,} ({listing(self.classes)})")
            if self.labels.ndim == 2 and (unlabelled := int((~self.labels.any(axis=1)).sum())):
                lines.append(f"rows with no label: {unlabelled:,}")
        if self.split:
            sizes = (f"{len(rows):,} {name}" for name, rows in self.split._asdict().items())
            lines.append(f"split: {', '.join(sizes)}")
        return [*lines, *self.notes]


def numbered(names: Sequence[str] | np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """A class id for each name, and the classes in order."""
    classes, labels = np.unique(names, return_inverse=True)
    return labels, tuple(map(str, classes))


def _checked(split: Split) -> Split:
    for name, rows in split._asdict().items():
        if not len(rows):
            raise InputError(f"no image is left in the split's {name} part")
    return split


@dataclass(frozen=True)
class ImageReader:
    """Puts images through a function in batches, decoding some while it computes others.

    Attributes:
        size: the side of the square to which each image is resized.
        function: from uint8 pixels `(images, size, size, 3)` to a row for each image. By default,
            the rows are the pixels themselves.
        batch_size: the most images that it gets at once.
        resample: the number of Pillow's filter.
        recipe: for a checkpoint, all that the rows depend on besides the images.
    """

    size: int
    function: Callable[[np.ndarray], np.ndarray] = np.asarray
    batch_size: int = 32
    resample: int = BILINEAR
    recipe: str = ""

    @property
    def chunk_rows(self) -> int:
        """The rows between checkpoints: a whole number of batches."""
        return self.batch_size * max(1, CHUNK_ROWS // self.batch_size)

    @property
    def batches_at_once(self) -> int:
        return min(cores(), _MOST_BATCHES)

    def read(
        self,
        image_set: ImageSet,
        report: Report,
        progress: bool = False,
        rows: np.ndarray | None = None,
        checkpoint: Checkpoint = Checkpoint(),  # noqa: B008
    ) -> tuple[np.ndarray, np.ndarray]:
        """The function's rows for the images that could be read, and which of `rows` those are.

        The others are reported. By default, `rows` are all the images.
        """
        rows = np.arange(len(image_set.ids)) if rows is None else rows
        readable, resumed = np.empty(len(rows), bool), 0
        with progress_bar(len(rows), " images", progress) as bar:
            for start in range(0, len(rows), self.chunk_rows):
                part = slice(start, start + self.chunk_rows)
                images = [image_set.image(row) for row in rows[part]]
                saved = checkpoint.chunk(self._name(images)) if checkpoint.path else checkpoint
                if chunk := saved.load(report):
                    resumed += len(images)
                    bar.update(len(images))
                else:
                    chunk = self._compute(images, bar.update)
                    saved.save(chunk)
                features, problems = chunk["features"], chunk["problems"]
                if start == 0:
                    values = np.empty((len(rows), *features.shape[1:]), features.dtype)
                values[part], readable[part] = features, problems == ""
                for row, problem in zip(rows[part], problems, strict=True):
                    if problem:
                        bar.clear()
                        path = image_set.root / image_set.ids[row]
                        report(Caution(f"skipped {path}: {problem}"))
        if resumed:
            report(f"images kept from an interrupted run: {resumed:,}")
        if not readable.any():
            checkpoint.clear()
            raise InputError(f"no image in {image_set.root} could be read")
        return values[readable], readable

    def _name(self, images: Sequence[Path | np.ndarray]) -> str:
        """A hash of all that a chunk depends on, so that other work is never found in its place."""
        digest = hashlib.sha256(self.recipe.encode())
        for image in images:
            digest.update(_identity(image))
        return digest.hexdigest()

    def _compute(
        self, images: Sequence[Path | np.ndarray], advance: Callable[[int], object]
    ) -> dict[str, np.ndarray]:
        """The function's rows, and why each image could not be read ("" if it could)."""

        def apply(decoding: Future[tuple[np.ndarray, list[str]]]) -> tuple[np.ndarray, list[str]]:
            pixels, found = decoding.result()
            return self.function(pixels), found

        features, problems = [], []
        decoders = ThreadPoolExecutor(min(cores(), _MOST_DECODERS))
        runners = ThreadPoolExecutor(self.batches_at_once)
        try:
            decodings = [
                decoders.submit(self._decode, images[start : start + self.batch_size])
                for start in range(0, len(images), self.batch_size)
            ]
            for values, found in runners.map(apply, decodings):
                features.append(values)
                problems += found
                advance(len(values))
        finally:
            for threads in (decoders, runners):
                threads.shutdown(cancel_futures=True)
        return {"features": np.concatenate(features), "problems": np.array(problems)}

    def _decode(self, images: Sequence[Path | np.ndarray]) -> tuple[np.ndarray, list[str]]:
        """An image that cannot be read is black."""
        pixels = np.zeros((len(images), self.size, self.size, 3), np.uint8)
        problems = [""] * len(images)
        for slot, image in enumerate(images):
            try:
                pixels[slot] = square_pixels(image, self.size, self.resample)
            except UnreadableImageError as error:
                problems[slot] = str(error)
        return pixels, problems


def _identity(image: Path | np.ndarray) -> bytes:
    if isinstance(image, np.ndarray):
        return image.tobytes()
    try:
        status = image.stat()
    except (OSError, ValueError):
        return ascii(image).encode()
    return ascii((image, status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode()
