"""Compiling a collection's search ahead of its use, on another core."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from jaxhash.data.items import LabelNames
from jaxhash.store.catalogue import Filter, NewItems
from jaxhash.store.two_stage import Encoded, TwoStageIndex


@contextmanager
def compiling_search() -> Iterator[None]:
    """A block during which another process fills Numba's cache, if that is still empty."""
    from jaxhash.retrieval.cpu import compiling
    from jaxhash.store import reranking

    with ExitStack() as stack:
        if not compiling.is_compiled(reranking.rerank):
            command, null = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
            with suppress(OSError):  # the first search then compiles it
                process = subprocess.Popen(command, stdin=null, stdout=null, stderr=null)
                stack.enter_context(process)
                stack.callback(process.kill)
        yield


def _search_once() -> None:
    index, row = TwoStageIndex(8, 8, 4), Encoded(*np.ones((2, 1, 8), np.float32))
    index.extend(iter([row]), 1, NewItems(None, LabelNames.of(None, 1), None))
    index.query(row, 1, Filter.of(None, None), 1)


if __name__ == "__main__":
    _search_once()
