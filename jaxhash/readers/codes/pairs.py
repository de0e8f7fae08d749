"""The queries and the database, from one file or two, in any form.

Where the two sides' forms differ, their bits are put in one order.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.errors import InputError, message, refuse_unused, renaming, warn
from jaxhash.base.files import PathLike
from jaxhash.data.codes import Codes, check_comparable
from jaxhash.data.labels import as_labels
from jaxhash.readers.codes.forms import Bits, Stored, inspect, interpret
from jaxhash.readers.codes.side import (
    Side,
    has_keys,
    is_ours,
    load_side,
    query_twin,
    read_own_codes,
    with_own_reading,
)
from jaxhash.readers.messages import naming, reworded
from jaxhash.readers.options import NO_LABELS, NONE, OF_LABELS

__all__ = ["Side", "read_codes", "read_one_side", "read_pair"]

_OF_FOREIGN = ("key", "ids", "form", "threshold")
_PACKED_ALIKE = message(
    "when both sides are packed alike: if their orders differ, give the queries' with "
    "{query_bit_order}"
)


class _Read(NamedTuple):
    codes: Codes  # with no codes yet, unless the file is ours
    stored: Stored | None = None
    alone: bool = False


def read_codes(
    path: PathLike,
    *,
    key: str | None = None,
    labels: str | None = None,
    ids: str | None = None,
    form: str | None = None,
    threshold: float | None = None,
    bit_order: str | None = None,
    bits: int | None = None,
    **reading: str | int,
) -> Codes:
    """Read a codes file: ours, or another program's in any format that `load_dataset` reads.

    The keywords are only needed for another program's file, and an error then names them.

    Args:
        path: the file.
        key: the array or the columns with the codes.
        labels: the array, the columns or the file with the labels.
        ids: the array, the column or the file that names each item.
        form: how codes are stored: "bits", "values", "packed", "offset" or "hex".
        threshold: the real value from which a bit is 1.
        bit_order: where the first bit of packed codes is: "big", "little" or "packbits".
        bits: the length of packed codes that do not fill their bytes.
        **reading: other keywords of `load_dataset`, such as `delimiter`.

    Returns:
        `Codes`, packed with the first bit lowest.

    Raises:
        InputError: the file is damaged or ambiguous, or a keyword has no effect on it.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/signs.npy", [[1, -1, 1], [-1, -1, 1]])
    ...     read_codes(f"{folder}/signs.npy").codes.tolist()
    [[5], [4]]
    """
    own: dict[str, Any] = {"form": form, "threshold": threshold, "bit_order": bit_order}
    side = Side(
        Path(path).expanduser(), False, key, labels, ids, **own, reading=dict[str, Any](reading)
    )
    return read_one_side(side, bits, bits_are_given=bits is not None)


def read_one_side(side: Side, bits: int | None, bits_are_given: bool) -> Codes:
    """One file's codes, with the first bit lowest. Packed ones are cut to `bits`, if given."""
    codes, _ = read_pair(replace(side, bit_order=None), None, twin=False)
    if codes.bits:
        given = {side.names["bit_order"]: side.bit_order, "bits": bits_are_given}
        refuse_unused(given, f"on {side.path}, whose bits are known")
        return codes
    if not side.bit_order:
        with renaming(side.names):
            raise InputError(
                message(
                    "{} holds packed codes: pass {bit_order:little} if the first bit is the "
                    "lowest, as in jaxhash and faiss, or {bit_order:big} if it is the highest, as "
                    "in np.packbits",
                    side.path,
                )
            )
    length = bits or 8 * codes.codes.shape[1]
    ours = Bits(np.zeros((1, -(-length // 8)), np.uint8), f"{length} bits", length)
    read = _read(side, False, None)
    parsed, notes = _bits(read, side)
    return _finished(
        read, (_aligned([parsed, ours], [side, Side(side.path, True)])[0], notes), side
    )


def read_pair(database: Side, queries: Side | None, *, twin: bool = True) -> tuple[Codes, Codes]:
    """The queries and the database, which are one object if no queries are named.

    With `twin`, an exact key such as `I_db` brings `I_te` along as the queries.
    """
    of_labels = {name: database.reading.get(name) for name in OF_LABELS}
    one_file = queries is not None and queries.path == database.path
    if queries is not None:
        queries = _inheriting(queries, database) if one_file else queries
        database, queries = with_own_reading(database, queries)
    else:
        (database,) = with_own_reading(database)
    first = _read(database, one_file, queries.key if queries else None)
    key = query_twin(database.path, database.key) if twin and first.alone and not queries else NONE
    if key != NONE:
        queries = Side(database.path, True, key, reading=database.reading)
        queries = _inheriting(queries, database)
    if queries is None:
        codes = _finished(first, _bits(first, database), database)
        _check_label_options(of_labels, codes)
        return codes, codes
    second = _read(queries, one_file, database.key)
    database, queries = _with_shared_form(database, queries, first.stored, second.stored)
    parsed = [_bits(first, database), _bits(second, queries)]
    bits = _aligned([x for x, _ in parsed], [database, queries])
    found = _finished(first, (bits[0], parsed[0][1]), database)
    asking = _finished(second, (bits[1], parsed[1][1]), queries)
    check_comparable(asking, found)
    _check_label_options(of_labels, asking, found)
    return asking, found


def _inheriting(queries: Side, database: Side) -> Side:
    """In one file, what is not said of the queries follows from what is said of the database."""
    if is_ours(database.path):
        return queries

    def counterpart(name: str) -> str | None:
        own, given = getattr(queries, name), getattr(database, name)
        if own or not given or not has_keys(database.path):
            return own or given
        return query_twin(database.path, given)

    key = counterpart("key")
    if key == NONE:
        raise InputError(message("name the queries' codes in {} with {query_key}", database.path))
    return replace(queries, key=key, labels=counterpart("labels"), ids=counterpart("ids"))


def _with_shared_form(
    database: Side, queries: Side, first: Stored | None, second: Stored | None
) -> tuple[Side, Side]:
    """The form and the threshold hold for queries that look alike, or that alone can take them."""
    if second is None or queries.form or queries.threshold is not None:
        return database, queries
    told = replace(queries, form=database.form, threshold=database.threshold)
    if first is None or (first.look == "bits" != second.look and database.form is None):
        return replace(database, form=None, threshold=None), told
    return database, told if first.look == second.look else queries


def _read(side: Side, alone: bool, taken: str | None) -> _Read:
    with renaming(side.names):
        if is_ours(side.path):
            return _Read(read_own_codes(side))
        dataset, alone = load_side(side, alone=alone, taken=taken)
        with naming(str(side.path)):
            stored = inspect(np.asarray(dataset.features))
    labels = None if dataset.labels is None else as_labels(dataset.labels).values()
    codes = Codes(stored.array, None, labels, dataset.ids, split=dataset.split)
    return _Read(replace(codes, classes=dataset.classes, notes=dataset.notes), stored, alone)


def _bits(read: _Read, side: Side) -> tuple[Bits, list[str]]:
    """The bits, and the warnings about them."""
    notes: list[str] = []
    if read.stored is None:
        given = {side.names[name]: getattr(side, name) for name in _OF_FOREIGN}
        refuse_unused(given, f"on {side.path}, which jaxhash wrote")
        codes = read.codes
        return Bits(codes.codes, f"{codes.bits} bits", codes.bits, values=codes.values), notes
    with renaming(side.names), naming(str(side.path)):
        return interpret(read.stored, side.form, side.threshold, notes), notes


def _finished(read: _Read, parsed: tuple[Bits, list[str]], side: Side) -> Codes:
    bits, warnings = parsed
    notes = [*read.codes.notes, *([f"codes: {bits.form}"] if read.stored else []), *warnings]
    worded = tuple(reworded(note, names=side.names) for note in notes)
    return replace(
        read.codes, codes=bits.packed, bits=bits.length, values=bits.values, notes=worded
    )


def _check_label_options(given: Mapping[str, object], *codes: Codes) -> None:
    if all(x.labels is None for x in codes):
        refuse_unused(given, NO_LABELS)


def _aligned(bits: list[Bits], sides: list[Side]) -> list[Bits]:
    """The database's and the queries' bits, such that each has the same place in both."""
    for codes, other, side in zip(bits, bits[::-1], sides, strict=True):
        if codes.may_be_offset and not other.may_be_offset:
            with renaming(side.names):
                raise InputError(
                    message(
                        "{} holds int8, and the other side does not: pass {form:offset} if they "
                        "are bytes less 128, as sentence-transformers' `binary` is, or "
                        "{form:packed} if they are a view of the bytes",
                        side.path,
                    )
                )
        if codes.length and (side.is_queries or other.length):
            refuse_unused({side.names["bit_order"]: side.bit_order}, f"on {codes.form}")
    database, queries = sides
    orders = [database.bit_order, queries.bit_order or database.bit_order]
    if queries.bit_order and bits[0].length:
        refuse_unused({"bit_order": database.bit_order}, f"on {bits[0].form}")
    if all(codes.length for codes in bits):
        return bits
    if not any(codes.length for codes in bits) and orders[0] == orders[1]:
        single = all(codes.packed.shape[1] == codes.word for codes in bits)
        if (single or bits[0].word == bits[1].word) and bits[0].is_hex == bits[1].is_hex:
            refuse_unused({"bit_order": orders[0]}, _PACKED_ALIKE)
            _doubt_lengths(bits)
            return [_widened(codes, max(x.word for x in bits)) for codes in bits]
    for codes, order, side in zip(bits, orders, sides, strict=True):
        if not (codes.length or order):
            words = ", or packbits for words that view such bytes" if codes.word > 1 else ""
            with renaming((side if bits[0].length is None and orders[0] else database).names):
                raise InputError(
                    message(
                        "the database ({}) and the queries ({}) are in different forms, so the "
                        "order of the packed bits matters: pass {bit_order:big} if the first is "
                        "the highest, as np.packbits has it{}, or {bit_order:little} if it is the "
                        "lowest",
                        bits[0].form,
                        bits[1].form,
                        words,
                    )
                )
    flags = [_unpacked(codes, order) for codes, order in zip(bits, orders, strict=True)]
    count = next((x.length for x in bits if x.length), min(x.shape[1] for x in flags))
    return [
        codes if codes.length else _repacked(codes, columns, count, side)
        for codes, columns, side in zip(bits, flags, sides, strict=True)
    ]


def _doubt_lengths(bits: list[Bits]) -> None:
    if bits[0].word != bits[1].word:
        warn(
            f"the database's integers fit in {8 * bits[0].word} bits and the queries' in "
            f"{8 * bits[1].word}: check that the codes have one length"
        )


def _widened(codes: Bits, word: int) -> Bits:
    return codes._replace(packed=np.pad(codes.packed, ((0, 0), (0, word - codes.word))), word=word)


def _unpacked(codes: Bits, order: str | None) -> np.ndarray:
    """A column for each bit, from the first."""
    packed = codes.packed
    if codes.length:
        return np.unpackbits(packed[:1], axis=1)  # only its width is needed
    if order == "big":
        packed = packed.reshape(len(packed), -1, codes.word)[..., ::-1].reshape(packed.shape)
    return np.unpackbits(packed, axis=1, bitorder="little" if order == "little" else "big")


def _repacked(codes: Bits, flags: np.ndarray, count: int, side: Side) -> Bits:
    """With `count` bits. The padding follows them or, in a number, comes first."""
    spare = flags.shape[1] - count
    if spare >= 0 and not flags[:, count:].any():
        flags = flags[:, :count]
    elif spare > 0 and not flags[:, :spare].any():
        flags = flags[:, spare:]
    else:
        raise InputError(
            f"codes of different lengths: those of {side.path} ({codes.form}) are not the other "
            f"side's {count} bits, in this order of bits"
        )
    return codes._replace(
        packed=np.packbits(flags, axis=1, bitorder="little"), length=count, word=1
    )
