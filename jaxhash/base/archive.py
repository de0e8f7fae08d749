"""Our .npz files: plain arrays, and a JSON header with the kind of file and its format version."""

import hashlib
import io
import json
import mmap
import os
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.base.files import PathLike, replacing
from jaxhash.base.memory import check_fits
from jaxhash.base.pickles import migration

_ENTRY = struct.Struct("<26xHH")  # a ZIP entry's start, with the lengths of its name and extras
_PADDING, _PADDING_ID, _ZIP64_BYTES = struct.Struct("<HH"), 0x6A68, 20  # two of those extras
_ALIGNMENT = 64
_LONGEST_HEAD = 1 << 10  # of a .npy member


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
    path: PathLike,
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    aligned: bool = False,
    approve: Callable[[Path], None] | None = None,
) -> None:
    """With `aligned`, each array starts where `map_archive` needs it. See `replacing` too."""
    members = {"format_version": version, "header": json.dumps({"kind": kind, **header}), **arrays}
    with replacing(path, approve) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in members.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            if aligned:
                before = _ENTRY.size + len(entry.filename) + _PADDING.size + _ZIP64_BYTES
                padding = -(file.tell() + before) % _ALIGNMENT
                entry.extra = _PADDING.pack(_PADDING_ID, padding) + bytes(padding)
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asanyarray(array), allow_pickle=False)


def read_archive(
    path: PathLike, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays, in the present format. The archive's checksums catch damage."""
    with _opened(path, kind, version) as (_, archive, found, header, entries):
        check_fits(sum(x.file_size for x in entries), f"reading {path}", "it may be damaged")
        arrays = {x.filename[:-4]: read_member(archive, x.filename) for x in entries}
        if found != version:
            return migration("archive")(kind, found, header, arrays)
        return header, arrays


class Mapped(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]
    check: Callable[[Iterable[str]], None]  # tests the checksums of the arrays with these names
    revision: int  # as from `revision_of`


def map_archive(path: PathLike, kind: str, version: int, in_memory: bool = False) -> Mapped:
    """Open the arrays as copy-on-write maps, or with `in_memory` as copies. None is checked yet."""
    with _opened(path, kind, version) as (file, archive, found, header, entries):
        if in_memory:
            check_fits(os.fstat(file.fileno()).st_size, f"reading {path}", "free some memory")
            file.seek(0)
            whole = np.fromfile(file, np.uint8)
        else:
            whole = np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY), np.uint8)
        members = {entry.filename[:-4]: (entry, _member(whole, entry)) for entry in entries}
        arrays = {name: _view(member) for name, (_, member) in members.items()}

        def check(names: Iterable[str]) -> None:
            for entry, member in (members[name] for name in names if name in members):
                if zlib.crc32(member.data) != entry.CRC:
                    raise InputError(f"{path} is damaged: {entry.filename} fails its checksum")

        if found < version:  # a migration reads the arrays
            check(arrays)
            members.clear()
            header, arrays = migration("archive")(kind, found, header, arrays)
        return Mapped(header, arrays, check, _revision(archive))


def revision_of(path: PathLike) -> int | None:
    """A number that changes with an archive's contents. It is None for any other file."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            return _revision(archive)
    except zipfile.BadZipFile:
        return None


def _revision(archive: zipfile.ZipFile) -> int:
    return hash(tuple((entry.CRC, entry.file_size) for entry in archive.filelist))


def kind_of(path: PathLike) -> str | None:
    """What the header says that a file is, if it is ours."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            return json.loads(read_member(archive, "header.npy").item())["kind"]
    except Exception:  # the file's reader will report what is wrong
        return None


@contextmanager
def _opened(
    path: PathLike, kind: str, version: int
) -> Iterator[tuple[BinaryIO, zipfile.ZipFile, int, dict[str, Any], list[zipfile.ZipInfo]]]:
    """The file, its version, header and its other entries. A failure in the block means damage."""
    own = {"format_version.npy", "header.npy"}
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if not own <= set(archive.namelist()):
                    raise InputError(f"{path} is not a jaxhash {kind} file: it has no header")
                size = sum(archive.getinfo(name).file_size for name in own)
                check_fits(size, f"reading {path}", "it may be damaged")
                header = dict(json.loads(read_member(archive, "header.npy").item()))
                if (found := header.get("kind")) != kind:
                    raise InputError(
                        f"{path} is {with_article(found)} file, not {with_article(kind)} file"
                    )
                check_version(
                    stored := read_member(archive, "format_version.npy").item(), version, path
                )
                entries = [entry for entry in archive.filelist if entry.filename not in own]
                yield file, archive, stored, header, entries
        except InputError:
            raise
        except Exception as error:  # zipfile, zlib, NumPy and json each raise their own errors
            raise InputError(
                f"{path} is damaged, or is not {with_article(kind)} file: {error}"
            ) from None


def with_article(kind: object) -> str:
    return f"an {kind}" if kind == "index" else f"a {kind}"


def _member(mapped: np.ndarray, entry: zipfile.ZipInfo) -> np.ndarray:
    if entry.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{entry.filename} is compressed")
    lengths = _ENTRY.unpack_from(mapped.data, entry.header_offset)
    start = entry.header_offset + _ENTRY.size + sum(lengths)
    return mapped[start : start + entry.file_size]


def _view(member: np.ndarray) -> np.ndarray:
    head = io.BytesIO(member[:_LONGEST_HEAD].tobytes())
    shape, by_column, dtype = npy_header(head)
    array = member[head.tell() :].view(dtype).reshape(shape, order="F" if by_column else "C")
    return np.require(array, requirements=["ALIGNED", "C"])


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the array is stored by column, and the type."""
    if np.lib.format.read_magic(file)[0] == 1:
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reading to the end is also what checks the checksum
            raise ValueError(f"{name} is longer than its header says")
    return array


_ENTRIES_AT_ONCE = 1 << 22


def fingerprint(*arrays: Any) -> str:
    """A short hash of the arrays. Stored studies and codes hold it, so it must never change."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(repr(array.shape).encode())
        if not hasattr(array, "toarray"):
            digest.update(np.ascontiguousarray(array).data)
            continue
        step = max(_ENTRIES_AT_ONCE // array.shape[1], 1)  # a sparse matrix, as if it were dense
        for start in range(0, array.shape[0], step):
            digest.update(array[start : start + step].toarray().data)
    return digest.hexdigest()[:16]


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """A plain .npz with no header, for other programs to read."""
    with replacing(path) as file:
        np.savez(file, **arrays)
