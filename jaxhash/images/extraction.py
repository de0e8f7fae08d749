"""Run a network over a collection, a chunk at a time, decoding while the network computes."""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from jaxhash.base.memory import check_fits
from jaxhash.images.checkpoints import Checkpoints, Chunk, load_chunk, save_chunk
from jaxhash.images.collection import Collection
from jaxhash.images.decoding import UnreadableImageError, square_pixels
from jaxhash.images.resnet import ResNet, pooled_features

CHUNK_ROWS = 256
_DECODERS = min(8, os.cpu_count() or 1)
# XLA's working memory for each input pixel is about 96 bytes for 512 features and 292 for 2,048.
_BYTES_A_PIXEL = 100
_BYTES_A_PIXEL_AND_FEATURE = 0.15

Report = Callable[[str], object]


@dataclass(frozen=True)
class Extractor:
    """A network and the one input shape, `(batch_size, size, size, 3)`, that it is compiled for."""

    network: ResNet
    size: int
    batch_size: int

    @property
    def chunk_rows(self) -> int:
        """The rows between checkpoints: a whole number of batches."""
        return self.batch_size * max(1, CHUNK_ROWS // self.batch_size)

    def check_memory(self, images: int) -> None:
        """Refuse a run that cannot fit."""
        width, area = self.network.width, self.size**2
        work = self.batch_size * area * (_BYTES_A_PIXEL + _BYTES_A_PIXEL_AND_FEATURE * width)
        work += min(images, self.chunk_rows) * area * 3
        batch = f"a batch of {self.batch_size:,} at {self.size} × {self.size}"
        check_fits(work, batch, "lower --batch-size or --size")
        check_fits(
            work + 2 * 4 * images * width,  # float32, and a copy without the unreadable rows
            f"a table of {images:,} × {width:,} features",
            "divide the images between several runs",
        )

    def extract(
        self, collection: Collection, checkpoints: Checkpoints, report: Report, progress: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The features of every row, and whether each was readable. The others are reported."""
        count = len(collection.ids)
        features = np.empty((count, self.network.width), np.float32)
        readable = np.empty(count, bool)
        resumed = 0
        pause = 0.1 if sys.stderr.isatty() else 10  # seconds between redraws, which a log keeps
        with tqdm(total=count, unit=" images", disable=not progress, mininterval=pause) as bar:
            for start in range(0, count, self.chunk_rows):
                rows = range(start, min(start + self.chunk_rows, count))
                path = checkpoints.path(collection, rows)
                if chunk := load_chunk(path):
                    resumed += len(rows)
                    bar.update(len(rows))
                else:
                    chunk = self._compute(collection, rows, bar.update)
                    save_chunk(path, chunk)
                features[rows], readable[rows] = chunk.features, chunk.problems == ""
                for row, problem in zip(rows, chunk.problems, strict=True):
                    if problem:
                        bar.clear()
                        report(f"skipped {collection.root / collection.ids[row]}: {problem}")
        if resumed:
            report(f"images kept from an interrupted run: {resumed:,}")
        return features, readable

    def _compute(
        self, collection: Collection, rows: range, advance: Callable[[int], object]
    ) -> Chunk:
        features, problems = [], [""] * len(rows)
        decoders = ThreadPoolExecutor(_DECODERS)
        try:
            pending = [
                decoders.submit(square_pixels, collection.image(row), self.size) for row in rows
            ]
            for start in range(0, len(rows), self.batch_size):
                batch = pending[start : start + self.batch_size]
                pixels = np.zeros((self.batch_size, self.size, self.size, 3), np.uint8)
                for slot, decoded in enumerate(batch):
                    try:
                        pixels[slot] = decoded.result()
                    except UnreadableImageError as error:
                        problems[start + slot] = str(error)
                features.append(np.asarray(pooled_features(self.network, pixels))[: len(batch)])
                advance(len(batch))
        finally:
            decoders.shutdown(cancel_futures=True)
        return Chunk(np.concatenate(features), np.array(problems))
