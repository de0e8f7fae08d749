"""Finished chunks of features, kept so that an interrupted run can resume.

A chunk's name is a hash of all that its features depend on. Work from other weights, another
size or other images therefore has another name, and is never found.
"""

import contextlib
import hashlib
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxhash.base.files import replacing
from jaxhash.images.image_set import ImageSet


class Chunk(NamedTuple):
    """The features of consecutive rows, and why each row could not be read ("" if it could)."""

    features: np.ndarray
    problems: np.ndarray


class Checkpoints(NamedTuple):
    """A folder of chunks, and a description of the computation that they must come from."""

    folder: Path
    recipe: str

    def path(self, image_set: ImageSet, rows: range) -> Path:
        """Where the chunk for these rows belongs, as their images are now."""
        digest = hashlib.sha256(self.recipe.encode())
        for row in rows:
            digest.update(_identity(image_set.image(row)))
        return self.folder / f"{digest.hexdigest()}.chunk"

    def clear(self) -> None:
        """Remove the chunks and any half-written ones, and then the folder if that empties it."""
        for path in [*self.folder.glob("*.chunk"), *self.folder.glob(".*.tmp")]:
            path.unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()


def load_chunk(path: Path) -> Chunk | None:
    """The chunk, unless it is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            return Chunk(arrays["features"], arrays["problems"])
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def save_chunk(path: Path, chunk: Chunk) -> None:
    """Write the chunk atomically."""
    with replacing(path) as file:
        np.savez(file, features=chunk.features, problems=chunk.problems)


def _identity(image: Path | np.ndarray) -> bytes:
    if isinstance(image, np.ndarray):
        return image.tobytes()
    try:
        status = image.stat()
    except (OSError, ValueError):
        return ascii(image).encode()
    return ascii((image, status.st_size, status.st_mtime_ns, status.st_ctime_ns)).encode()
