"""Another program's codes, read exactly as they are stored."""

from typing import Any

from jaxhash.base.files import PathLike
from jaxhash.data._dataset import Dataset
from jaxhash.data._readers.load import load


def load_codes_dataset(path: PathLike, **keywords: Any) -> Dataset:
    """As `load_dataset`, with its keywords, but a code may also be one integer or one string.

    A vector of integers or strings gives `(n, 1)` features of its type. A table's one column of
    codes gives `(n, 1)` strings, unparsed, with Parquet's binary as hexadecimal after `0x`.
    """
    return load(path, codes=True, **keywords)
