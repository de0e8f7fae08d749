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
from tests.support import ROOT, blobs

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


@pytest.fixture
def two_stages(tmp_path, monkeypatch, command):
    """A saved collection, a query's code and vector, and its distances by id."""
    monkeypatch.chdir(tmp_path)
    collection, rows = (
        jaxhash.Collection(jaxhash.load(V1 / "models/s2d-boost.npz"), 8),
        blobs(3000)[0],
    )
    collection.add(rows[1:])
    collection.save("c")
    (distances,), (ids,) = collection.search(rows[:1])
    asking = jaxhash.encode(collection.model, rows[:1])[0], collection.vectors(rows[:1])[0]
    return *asking, pytest.approx(dict(zip(map(str, ids), distances, strict=True)), abs=0.003)


def documented(heading):
    """The Python example of a section of the manual."""
    section = (ROOT / "docs/stores.md").read_text("utf-8").split(f"# {heading}\n")[1]
    return section.split("```python\n")[1].split("```")[0]


@pytest.mark.slow
def test_the_documented_two_stages_in_lancedb(two_stages, command):
    lancedb, parquet = pytest.importorskip("lancedb"), pytest.importorskip("pyarrow.parquet")
    code, vector, expected = two_stages
    command("export", "c", "--to", "lancedb", "--out", "out.parquet")
    table = lancedb.connect("lance").create_table("photos", parquet.read_table("out.parquet"))
    names = {"table": table, "code": code, "vector": vector, "bits": 12}
    exec(documented("Two stages in LanceDB"), names)
    assert dict(names["results"]) == expected


@pytest.mark.slow
def test_the_documented_two_stages_in_pgvector(two_stages, command, pgvector):
    (code, vector, expected), psycopg = two_stages, pytest.importorskip("psycopg")
    command("export", "c", "--to", "pgvector", "--out", "rows", "--table", "photos")
    load = [pgvector.psql, "-X", pgvector.url, "-f", "rows.sql"]
    subprocess.run(load, input=Path("rows").read_bytes(), check=True)
    with psycopg.connect(pgvector.url) as connection:
        names = {"connection": connection, "code": code, "vector": vector, "bits": 12}
        exec(documented("Two stages in pgvector"), names)
        commented = Path("rows.sql").read_text().split("its vector:")[1].replace("-- ", "")
        again = psycopg.RawCursor(connection).execute(commented, names["asking"]).fetchall()
    assert dict(names["results"]) == dict(again) == expected
