"""Our .npz files: plain arrays, and a JSON header with the kind of file and its format version."""

import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike, replacing
from jaxhash.base.memory import check_fits


def check_version(found: object, known: int, what: object) -> None:
    """Refuse what a later release wrote."""
    if type(found) is not int or found < 1:
        raise InputError(f"{what} is damaged: its format version is {found!r}")
    if found > known:
        raise InputError(
            f"{what} has format version {found}, which is newer than this jaxhash reads "
            f"({known}): upgrade jaxhash"
        )


def write_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    text = json.dumps({"kind": kind, **header})
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, format_version=version, header=text, **arrays)


def read_archive(
    path: PathLike, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays. The archive's checksums catch damage."""
    with open(path, "rb") as file:  # noqa: PTH123
        try:
            with zipfile.ZipFile(file) as archive:
                if not {"format_version.npy", "header.npy"} <= set(archive.namelist()):
                    raise InputError(f"{path} is not a jaxhash {kind} file: it has no header")
                check_version(_array(archive, "format_version.npy").item(), version, path)
                size = sum(member.file_size for member in archive.infolist())
                check_fits(size, f"reading {path}", "it may be damaged")
                arrays = {name[:-4]: _array(archive, name) for name in archive.namelist()}
            del arrays["format_version"]
            header = dict(json.loads(arrays.pop("header").item()))
        except InputError:
            raise
        except Exception as error:  # zipfile, zlib, NumPy and json each have kinds of their own
            raise InputError(f"{path} is damaged, or is not a {kind} file: {error}") from None
    if header.get("kind") != kind:
        raise InputError(f"{path} is a {header.get('kind')} file, not a {kind} file")
    return header, arrays


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reading to the end is also what checks the checksum
            raise ValueError(f"{name} is longer than its shape")
    return array
