"""Run a network over a set of images, a chunk at a time, decoding while the network computes."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxhash.base.memory import check_fits, cores
from jaxhash.base.progress import Report, progress_bar
from jaxhash.images.backbone import Backbone
from jaxhash.images.checkpoints import Checkpoints, Chunk, load_chunk, save_chunk
from jaxhash.images.decoding import read_pixels
from jaxhash.images.image_set import ImageSet

CHUNK_ROWS = 256
_MOST_DECODERS = 8
_MOST_BATCHES = 4  # at once: XLA alone leaves cores idle between its products
# XLA's working memory for each input pixel is about 96 bytes for 512 features and 292 for 2,048.
_BYTES_A_PIXEL = 100
_BYTES_A_PIXEL_AND_FEATURE = 0.15


@dataclass(frozen=True)
class Extractor:
    """A network and the one input shape, `(batch_size, size, size, 3)`, that it is compiled for."""

    backbone: Backbone
    batch_size: int

    @property
    def chunk_rows(self) -> int:
        """The rows between checkpoints: a whole number of batches."""
        return self.batch_size * max(1, CHUNK_ROWS // self.batch_size)

    def check_memory(self, images: int) -> None:
        """Refuse a run that cannot fit."""
        width, area = self.backbone.network.width, self.backbone.size**2
        at_once = min(cores(), _MOST_BATCHES) * self.batch_size
        work = at_once * area * (_BYTES_A_PIXEL + _BYTES_A_PIXEL_AND_FEATURE * width)
        work += min(images, self.chunk_rows) * area * 3
        batch = f"a batch of {self.batch_size:,} at {self.backbone.size} × {self.backbone.size}"
        check_fits(work, batch, "lower --batch-size or --size")
        check_fits(
            work + 2 * 4 * images * width,  # float32, and a copy without the unreadable rows
            f"a table of {images:,} × {width:,} features",
            "divide the images between several runs",
        )

    def extract(
        self, image_set: ImageSet, checkpoints: Checkpoints | None, report: Report, progress: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The features of every row, and whether each was readable. The others are reported."""
        count = len(image_set.ids)
        features = np.empty((count, self.backbone.network.width), np.float32)
        readable = np.empty(count, bool)
        resumed = 0
        with progress_bar(count, " images", progress) as bar:
            for start in range(0, count, self.chunk_rows):
                rows = range(start, min(start + self.chunk_rows, count))
                path = checkpoints and checkpoints.path(image_set, rows)
                if path and (chunk := load_chunk(path)):
                    resumed += len(rows)
                    bar.update(len(rows))
                else:
                    chunk = self.compute(image_set, rows, bar.update)
                    if path:
                        save_chunk(path, chunk)
                features[rows], readable[rows] = chunk.features, chunk.problems == ""
                for row, problem in zip(rows, chunk.problems, strict=True):
                    if problem:
                        bar.clear()
                        report(f"skipped {image_set.root / image_set.ids[row]}: {problem}")
        if resumed:
            report(f"images kept from an interrupted run: {resumed:,}")
        return features, readable

    def compute(self, image_set: ImageSet, rows: range, advance: Callable[[int], object]) -> Chunk:
        """Rows that cannot be read get the features of a black image."""
        backbone, features, problems = self.backbone, [], []

        def forward(decoding: Future[tuple[np.ndarray, list[str]]]) -> Chunk:
            pixels, found = decoding.result()
            padded = np.pad(pixels, [(0, self.batch_size - len(pixels)), *[(0, 0)] * 3])
            values = np.asarray(backbone.forward(backbone.network, padded))
            return Chunk(values[: len(pixels)], np.array(found))

        decoders = ThreadPoolExecutor(min(cores(), _MOST_DECODERS))
        runners = ThreadPoolExecutor(min(cores(), _MOST_BATCHES))
        try:
            batches = (
                rows[at : at + self.batch_size] for at in range(0, len(rows), self.batch_size)
            )
            decode = partial(read_pixels, image_set, size=backbone.size, resample=backbone.resample)
            for batch in runners.map(forward, [decoders.submit(decode, x) for x in batches]):
                features.append(batch.features)
                problems.append(batch.problems)
                advance(len(batch.features))
        finally:
            for threads in (decoders, runners):
                threads.shutdown(cancel_futures=True)
        return Chunk(np.concatenate(features), np.concatenate(problems))
