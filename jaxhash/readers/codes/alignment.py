"""Putting both sides' bits in one order, where their forms differ."""

import warnings

import numpy as np

from jaxhash.base.errors import (
    InputError,
    message,
    refuse_unused,
)
from jaxhash.readers.codes.forms import Bits
from jaxhash.readers.codes.side import Side

_PACKED_ALIKE = message(
    "when both sides are packed alike: if their orders differ, give the queries' with "
    "{query_bit_order}"
)


def aligned(bits: list[Bits], sides: list[Side]) -> list[Bits]:
    """The database's and the queries' bits, such that each has the same place in both."""
    for codes, other, side in zip(bits, bits[::-1], sides, strict=True):
        if codes.may_be_offset and not other.may_be_offset:
            with side.advising():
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
            with (side if bits[0].length is None and orders[0] else database).advising():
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
        warnings.warn(
            f"the database's integers fit in {8 * bits[0].word} bits and the queries' in "
            f"{8 * bits[1].word}: check that the codes have one length",
            stacklevel=2,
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
