"""Many readers or one writer. A writer that waits keeps new readers out."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class ReadWriteLock:
    def __init__(self) -> None:
        self._entrance, self._left = threading.Lock(), threading.Condition(threading.Lock())
        self._readers: set[object] = set()

    @contextmanager
    def reading(self) -> Iterator[None]:
        reader = object()
        try:
            with self._entrance:
                self._readers.add(reader)
            yield
        finally:
            with self._left:
                self._readers.discard(reader)
                self._left.notify()

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self._entrance:
            with self._left:
                self._left.wait_for(lambda: not self._readers)
            yield
