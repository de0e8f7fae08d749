"""Every form of the same codes gives the same score, or a refusal that names the flag."""

import numpy as np
import pytest

import jaxhash
from jaxhash.cli import main
from jaxhash.data.codes import Codes, write_codes
from tests.cli.foreign import (
    ARRAYS,
    BITS,
    DATABASE,
    LABELS,
    QUERIES,
    TEXTS,
    VALUES,
    expected,
    score,
    write,
)

pytestmark = pytest.mark.usefixtures("scratch")
RIGHT = pytest.approx(expected())
UNCLEAR = ("sigmoid", "ternary", "quantised", "rounded words")


def files(database, queries):
    return write("d", database, DATABASE), "--queries", write("q", queries, QUERIES)


@pytest.mark.parametrize("form", [x for x in (*ARRAYS, *TEXTS) if x not in UNCLEAR])
def test_both_sides_in_one_form(form, command):
    assert score(command, *files(form, form)) == RIGHT


@pytest.mark.parametrize(
    "forms",
    [
        ("signs", "values"),
        ("bit text", "signs"),
        ("word", "signed word"),
        ("signed decimal", "word"),
        ("hex", "0x"),
    ],
)
def test_forms_that_agree_unasked(forms, command):
    assert score(command, *files(*forms)) == RIGHT


@pytest.mark.parametrize(
    ("database", "queries", "flags"),
    [
        ("sigmoid", "sigmoid", "--threshold 0.5"),
        ("sigmoid", "values", "--threshold 0.5"),
        ("signs", "sigmoid", "--query-threshold 0.5"),
        ("ternary", "ternary", "--threshold 0"),
        ("quantised", "quantised", "--form values"),
        ("bytes", "offset", "--query-form offset"),
        ("bytes", "view", "--query-form packed"),
        ("offset", "bytes", "--form offset"),
        ("bytes", "values", "--bit-order big"),
        ("signs", "little", "--bit-order little"),
        ("hex", "bit text", "--bit-order big"),
        ("hex", "bytes", "--bit-order big"),
        ("word", "bytes", "--bit-order big"),
        ("signed decimal", "hex", "--bit-order big"),
        ("viewed words", "signs", "--bit-order packbits"),
    ],
)
def test_the_flag_that_a_refusal_names_settles_it(database, queries, flags, command):
    line = files(database, queries)
    assert flags.split()[0] in command("evaluate", *line, fails=True)
    assert score(command, *line, *flags.split()) == RIGHT


def test_each_side_may_have_its_own_order(command):
    orders = "--bit-order", "big", "--query-bit-order", "little"
    assert score(command, *files("bytes", "little"), *orders) == RIGHT


def test_short_codes_lose_their_padding(command):
    bits = BITS[:, :12]
    right = pytest.approx(expected(bits[QUERIES], bits[DATABASE]))
    ours = np.packbits(bits[DATABASE], axis=1, bitorder="little")
    write_codes("d.npz", Codes(ours, 12, LABELS[DATABASE]))
    line = "d.npz", "--queries", "q.npz", "--bit-order", "big"
    for stored in (np.packbits(bits, axis=1), bits @ 2 ** np.arange(12)[::-1]):
        np.savez("q.npz", codes=stored[QUERIES], labels=LABELS[QUERIES])
        assert score(command, *line) == right
    write("q", "bytes", QUERIES)
    assert "different lengths" in command("evaluate", *line, fails=True)


def test_real_queries_serve_asymmetric_search(command):
    line = *files("bytes", "sigmoid"), "--bit-order", "big", "--query-threshold", 0.5
    right = jaxhash.asymmetric_mean_average_precision(
        VALUES[QUERIES], ARRAYS["little"][DATABASE], LABELS[QUERIES], LABELS[DATABASE], ties="index"
    )
    assert score(command, *line, "--asymmetric", name="map_asymmetric") == pytest.approx(right)


def test_int8_is_taken_for_bits_only_if_it_is_spread_as_bytes_are(command):
    assert "quantised" in command("evaluate", *files("quantised", "quantised"), fails=True)
    line = "evaluate", *files("offset", "offset")
    assert command(*line) == command(*line, "--form", "offset")


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["0110", "110", "1111"], "leading zeros"),
        (["1.23457E+18", "9.87654E+18", "5.55555E+18"], "rounded"),
        (["00123456", "98765432", "12121212"], "--form hex"),
        (['"12,345"', '"54,321"', '"11,111"'], "not a whole number"),
        (["00ff", "ab1g", "12cd"], "'ab1g'"),
    ],
)
def test_damaged_or_unclear_text_is_refused(cells, cause, command, scratch):
    (scratch / "c.csv").write_text("\n".join(["code,label", *(f"{x},a" for x in cells)]))
    assert cause in command("search", "c.csv", "--rows", 0, fails=True)


def test_words_that_were_stored_as_floats_are_refused(command):
    assert "lowest bits" in command("evaluate", *files("rounded words", "word"), fails=True)


def test_bit_strings_that_became_numbers_are_refused(command):
    np.save("c.npy", [int(bits[:12]) for bits in ARRAYS["strings"]])
    assert "digits 0 and 1" in command("search", "c.npy", "--rows", 0, fails=True)


@pytest.mark.filterwarnings("default")
def test_integers_of_two_lengths_draw_a_warning(capsys):
    np.savez("q.npz", codes=ARRAYS["word"][QUERIES] >> 32, labels=LABELS[QUERIES])
    assert main(["evaluate", write("d", "word", DATABASE), "--queries", "q.npz"]) == 0
    assert "one length" in capsys.readouterr().err
