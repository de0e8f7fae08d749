"""Putting both sides' bits in one order, where their forms differ."""

import warnings

import numpy as np

from jaxhash.base.errors import InputError
from jaxhash.readers.codes.forms import Bits
from jaxhash.readers.codes.side import Side


def aligned(bits: list[Bits], sides: list[Side]) -> list[Bits]:
    """The database's and the queries' bits, such that each has the same place in both."""
    for codes, other, side in zip(bits, bits[::-1], sides, strict=True):
        if codes.may_be_offset and not other.may_be_offset:
            form = side.flag("form")
            raise InputError(
                f"{side.path} holds int8, and the other side does not: pass {form} offset if they "
                f"are bytes less 128, as sentence-transformers' `binary` is, or {form} packed if "
                "they are a view of the bytes"
            )
        if codes.length and side.bit_order and (side.is_queries or other.length):
            raise InputError(f"{side.flag('bit_order')} has no effect on {codes.form}")
    database, queries = sides
    orders = [database.bit_order, queries.bit_order or database.bit_order]
    if database.bit_order and queries.bit_order and bits[0].length:
        raise InputError(f"--bit-order has no effect on {bits[0].form}")
    if all(codes.length for codes in bits):
        return bits
    if not any(codes.length for codes in bits) and orders[0] == orders[1]:
        single = all(codes.packed.shape[1] == codes.word for codes in bits)
        if (single or bits[0].word == bits[1].word) and bits[0].is_hex == bits[1].is_hex:
            if orders[0]:
                raise InputError(
                    "--bit-order has no effect, since both sides are packed alike: if their orders "
                    "differ, give the queries' with --query-bit-order"
                )
            _doubt_lengths(bits)
            return [_widened(codes, max(x.word for x in bits)) for codes in bits]
    for codes, order, side in zip(bits, orders, sides, strict=True):
        if not (codes.length or order):
            words = ", or packbits for words that view such bytes" if codes.word > 1 else ""
            flag = side.flag("bit_order") if bits[0].length is None and orders[0] else "--bit-order"
            raise InputError(
                f"the database ({bits[0].form}) and the queries ({bits[1].form}) are in different "
                f"forms, so the order of the packed bits matters: pass {flag} big if the first is "
                f"the highest, as np.packbits has it{words}, or {flag} little if it is the lowest"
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
            f"side's {count} bits, in this --bit-order"
        )
    return codes._replace(
        packed=np.packbits(flags, axis=1, bitorder="little"), length=count, word=1
    )
