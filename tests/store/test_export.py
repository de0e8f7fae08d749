"""Each store, loaded as its users would load it, gives our distances, ids and labels."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

import jaxhash
from jaxhash.base.errors import InputError
from jaxhash.data.codes import Codes, write_codes
from jaxhash.store.export import Exported, write_lancedb, write_pgvector
from jaxhash.store.records import Records
from tests.released import V1
from tests.support import blobs

IDS = ["007", "7", "a\tb", "a\nb\r", "c:\\new\\", 'it\'s "x"', "\\N", "\\.", "=cmd", "NULL", ""]
IDS += ["{a,b}", " é猫 "]
LABELS = np.eye(len(IDS), dtype=bool) | np.eye(len(IDS), k=1, dtype=bool)
LABELS[-1] = False
TABLE = 'My "t"; --\'\\ :x `y`'


@pytest.fixture(params=[(12, "codes.npz"), (64, "codes.npz"), (12, "index")], ids=str)
def case(request, tmp_path, monkeypatch, command):
    """The source, its bits, and each id's labels and distance from the first item."""
    monkeypatch.chdir(tmp_path)
    length, source = request.param
    bits = np.random.default_rng(length).random((len(IDS), length)) < 0.5
    packed = np.packbits(bits, axis=1, bitorder="little")
    write_codes("codes.npz", Codes(packed, length, LABELS, np.array(IDS), classes=tuple(IDS)))
    if source == "index":
        command("index", source, "--add", "codes.npz")
    expected = {
        name: ([IDS[x] for x in np.flatnonzero(labels)], (row != bits[0]).sum())
        for name, labels, row in zip(IDS, LABELS, bits, strict=True)
    }
    return source, bits, expected


def test_faiss(case, command):
    faiss = pytest.importorskip("faiss")
    source, bits, expected = case
    command("export", source, "--to", "faiss", "--out", "out")
    items = [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]
    query = np.packbits(bits[:1], axis=1, bitorder="little")
    (gaps,), (rows,) = faiss.read_index_binary("out").search(query, len(IDS))
    found = {items[x]["id"]: (items[x]["labels"], gap) for x, gap in zip(rows, gaps, strict=True)}
    assert found == expected


@pytest.mark.slow
def test_lancedb(case, command):
    lancedb, parquet = pytest.importorskip("lancedb"), pytest.importorskip("pyarrow.parquet")
    source, bits, expected = case
    command("export", source, "--to", "lancedb", "--out", "out.parquet")
    table = lancedb.connect("lance").create_table("codes", parquet.read_table("out.parquet"))
    query = table.search(np.packbits(bits[0], bitorder="little"), vector_column_name="code")
    rows = query.distance_type("hamming").limit(99).to_list()
    assert {x["id"]: (x["labels"], x["_distance"]) for x in rows} == expected


@pytest.fixture
def pgvector(postgres):
    with pytest.importorskip("psycopg").connect(postgres.url) as connection:
        query = "SELECT 1 FROM pg_available_extensions WHERE name = 'vector'"
        if not connection.execute(query).fetchall():
            pytest.skip("this PostgreSQL has no pgvector (conda-forge's pgvector package)")
    return postgres


@pytest.mark.slow
def test_pgvector(case, command, pgvector):
    psycopg = pytest.importorskip("psycopg")
    (source, bits, expected), address, psql = case, pgvector.url, pgvector.psql
    command("export", source, "--to", "pgvector", "--out", "it's a.copy", "--table", TABLE)
    script, rows = Path("it's a.copy.sql"), Path("it's a.copy").read_bytes()
    subprocess.run([psql, "-X", address, "-f", script], input=rows, check=True)
    select, index = (
        line[3:] for line in script.read_text().splitlines() if line[3:9] in ("SELECT", "CREATE")
    )
    with psycopg.connect(address, client_encoding="utf8") as connection:
        table = psycopg.sql.Identifier(TABLE).as_string(connection)
        found = connection.execute(select.replace("LIMIT 10", "")).fetchall()
        stored = dict(connection.execute(f"SELECT id, code::text FROM {table}").fetchall())
        connection.execute(index)
        connection.execute(f"DROP TABLE {table}")
    assert {name: (labels, gap) for name, labels, gap in found} == expected
    assert [stored[name] for name in IDS] == ["".join(map(str, row * 1)) for row in bits]


@pytest.mark.parametrize(
    ("ids", "label", "table", "cause"),
    [
        (["a\0b", "c"], "x", "t", "NUL character, as in the id"),
        (["a", "b"], "x\0", "t", "NUL character, as in the label"),
        (["\udcff", "b"], "x", "t", "not Unicode"),
        (["a", "a"], "x", "t", "repeated"),
        *((["a", "b"], "x", table, "table's name") for table in ("", "a\nb", "é" * 32)),
    ],
)
def test_what_postgresql_cannot_hold_is_refused(ids, label, table, cause, tmp_path):
    items = Exported(np.zeros((2, 1), np.uint8), 8, Records.of(2, ids, [[label], []]))
    with pytest.raises(InputError, match=cause):
        write_pgvector(items, tmp_path / "rows", tmp_path / "script", table)
    assert list(tmp_path.iterdir()) == []


def test_parquet_keeps_nul_and_refuses_what_is_not_unicode(tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    items = Exported(np.uint8([[1, 2]]), 12, Records.of(1, ["a\0b"]))
    write_lancedb(items, path := tmp_path / "out")
    with pytest.raises(InputError, match="not Unicode"):
        write_lancedb(items._replace(records=Records.of(1, ["\udcff"])), path)
    assert parquet.read_table(path).to_pylist() == [{"id": "a\0b", "labels": [], "code": [1, 2]}]


def test_a_collection_gives_its_features_beside_its_codes(tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    collection, rows = jaxhash.Collection(jaxhash.load(V1 / "models/s2d-boost.npz"), 8), blobs()[0]
    collection.add(rows)
    jaxhash.export(collection, tmp_path / "table", "lancedb")
    copy, script = jaxhash.export(collection, tmp_path / "rows", "pgvector")
    assert "code bit(12) NOT NULL, embedding vector(10) NOT NULL" in script.read_text()
    in_copy = [json.loads(line.split("\t")[3]) for line in copy.read_text().splitlines()]
    for found in (in_copy, parquet.read_table(tmp_path / "table")["vector"].to_pylist()):
        np.testing.assert_allclose(found, rows / np.linalg.norm(rows, axis=1)[:, None], atol=0.03)
