"""Any arrays or columns of a file can be the queries and the database."""

import numpy as np
import pytest

from tests.cli.foreign import BITS, DATABASE, LABELS, QUERIES, TEXTS, expected, score, write

pytestmark = pytest.mark.usefixtures("scratch")
OTHER = BITS ^ (np.random.default_rng(1).random(BITS.shape) < 0.3)  # a second view
ACROSS = pytest.approx(expected(BITS[QUERIES], OTHER[DATABASE]))
USUAL = "I_te T_te I_db T_db L_te L_db"


def save(keys, **others):
    views = BITS[QUERIES], OTHER[QUERIES], BITS[DATABASE], OTHER[DATABASE]
    arrays = *views, LABELS[QUERIES], LABELS[DATABASE]
    np.savez("x.npz", **dict(zip(keys.split(), arrays, strict=True)), **others)
    return keys.split()


@pytest.mark.parametrize(
    "keys",
    [
        USUAL,
        "qBX qBY rBX rBY qL rL",
        "a b c d e f",
        "train_a train_b test_a test_b train_y test_y",
        "set.q.img set.q.txt set.db.img set.db.txt set.q.labels set.db.labels",
    ],
)
@pytest.mark.parametrize("again", [(), ("--queries", "x.npz")])
def test_exact_keys_mean_those_arrays(keys, again, command):
    query, _, _, database, query_labels, labels = save(keys)
    flags = "--key", database, "--labels", labels, "--query-key", query
    assert score(command, "x.npz", *again, *flags, "--query-labels", query_labels) == ACROSS


@pytest.mark.parametrize(
    "flags",
    [
        "--key T_db --query-key I_te",
        "--key T --query-key I",
        "--key T_db --query-key I_te --labels L_db",
    ],
)
def test_labels_follow_their_codes(flags, command):
    save(USUAL, T_tr=OTHER[20:40], L_tr=LABELS[20:40])
    assert score(command, "x.npz", *flags.split()) == ACROSS


def test_a_database_key_brings_its_own_queries(command):
    save(USUAL, T_tr=OTHER[20:40], L_tr=LABELS[20:40])
    for key, rows in (("T_db", DATABASE), ("T", DATABASE), ("T_tr", slice(20, 40))):
        right = expected(OTHER[QUERIES], OTHER[rows], (QUERIES, rows))
        assert score(command, "x.npz", "--key", key) == pytest.approx(right)


def test_query_labels_alone_are_used(command):
    save(USUAL, shifted=LABELS[1:21])
    right = expected(labels=(slice(1, 21), DATABASE))
    assert score(command, "x.npz", "--key", "I", "--query-labels", "shifted") == pytest.approx(
        right
    )


def test_two_views_share_a_stored_split(command):
    np.savez("x.npz", image=BITS, text=OTHER, labels=LABELS, query_index=np.arange(20))
    assert score(command, "x.npz", "--key", "text", "--query-key", "image") == ACROSS


def test_two_columns_of_a_table(command, scratch):
    texts = ["".join(map(str, row)) for row in OTHER.astype(int)]
    parts = ["query"] * 20 + ["database"] * 60
    rows = [
        ";".join(map(str, x)) for x in zip(TEXTS["bit text"], texts, LABELS, parts, strict=True)
    ]
    (scratch / "x.csv").write_text("\n".join(["a;b;é;split", *rows]), "cp1252")
    flags = "--key b --query-key a --labels é --encoding cp1252 --delimiter ;"
    assert score(command, "x.csv", *flags.split()) == ACROSS


def test_a_tables_option_spares_the_other_file(command):
    line = write("d", "signs", DATABASE), "--queries", write("q", "bit text", QUERIES)
    assert score(command, *line, "--delimiter", ",") == pytest.approx(expected())


def test_search_names_the_rows_of_each_array(command):
    save(USUAL, ids_te=[f"q{x}" for x in range(20)], ids_db=[f"d{x}" for x in range(60)])
    found = command("search", "x.npz", "--key", "T_db", "--query-key", "I_te", "--rows", 3, "-k", 1)
    distances = (OTHER[DATABASE] != BITS[3]).sum(1)
    assert found.split()[6:10] == ["q3", "1", f"d{distances.argmin()}", str(distances.min())]


def test_an_option_for_labels_spares_queries_that_have_none(command):
    np.save("q.npy", BITS[QUERIES])
    line = write("d", "signs", DATABASE), "--queries", "q.npy", "--unlabelled", 3, "-k", 1
    assert len(command("search", *line).splitlines()) == 21
