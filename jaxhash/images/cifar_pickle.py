"""Read the pickles of CIFAR-10's python version without letting them run anything.

They name three NumPy callables. Each is answered with an inert stand-in, and any other is refused.
"""

import io
import pickle
from typing import Any

import numpy as np

_ARRAY_PARTS = {"_reconstruct", "ndarray", "dtype"}


class _Recorded:
    """Keeps the state that NumPy would have been given."""

    state: tuple[Any, ...] = ()

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.state = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "numpy" and name in _ARRAY_PARTS:
            return _Recorded
        if (module, name) == ("_codecs", "encode"):  # how Python 3 writes bytes in protocol 2
            return lambda text, _: str.encode(text, "latin-1")
        raise pickle.UnpicklingError(f"it asks for {module}.{name}, which is not allowed")


def unpickle(content: bytes) -> dict[str, Any]:
    """The file's dictionary, with its keys as text and its arrays as uint8."""
    record = _Unpickler(io.BytesIO(content), encoding="bytes").load()
    return {
        as_text(key): _as_array(value) if isinstance(value, _Recorded) else value
        for key, value in record.items()
    }


def as_text(value: bytes | str) -> str:
    """Python 2's strings arrive as bytes."""
    return value.decode() if isinstance(value, bytes) else value


def _as_array(recorded: _Recorded) -> np.ndarray:
    _, shape, _, fortran, content = recorded.state
    return np.frombuffer(content, np.uint8).reshape(shape, order="F" if fortran else "C")
