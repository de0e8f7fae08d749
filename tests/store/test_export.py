"""Each store, loaded as its users would load it, gives our distances, ids and labels."""

import json
import re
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
from tests.support import ROOT, blobs, small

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
    (select,) = (
        line[3:] for line in script.read_text().splitlines() if line.startswith("-- SELECT")
    )
    with psycopg.connect(address, client_encoding="utf8") as connection:
        table = psycopg.sql.Identifier(TABLE).as_string(connection)
        found = connection.execute(select.replace("LIMIT 10", "")).fetchall()
        stored = dict(connection.execute(f"SELECT id, code::text FROM {table}").fetchall())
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


def collected(count=301, normalize=True, **keywords):
    """A collection of `blobs`, whose ids are their row numbers."""
    model = jaxhash.fit(0, *blobs(), **small("s2d-boost", normalize=normalize))
    collection, (rows, labels) = jaxhash.Collection(model, 8, **keywords), blobs(count, seed=2)
    if count:
        collection.add(rows, labels=labels)
    return collection


def exported_vectors(collection, folder):
    """The ids and the vectors of an export, which must be the very same in each store."""
    faiss, parquet = pytest.importorskip("faiss"), pytest.importorskip("pyarrow.parquet")
    for store in ("faiss", "pgvector", "lancedb"):
        jaxhash.export(collection, folder / store, store, embed=True)
    index, table = faiss.read_index(str(folder / "faiss")), parquet.read_table(folder / "lancedb")
    vectors = index.reconstruct_n()
    lines = [line.split("\t") for line in (folder / "pgvector").read_text().splitlines()]
    assert np.float32([json.loads(line[3]) for line in lines]).tolist() == vectors.tolist()
    assert table["vector"].to_pylist() == vectors.tolist()
    assert f"embedding vector({index.d})" in (folder / "pgvector.sql").read_text()
    assert table["id"].to_pylist() == [line[0] for line in lines]
    return [int(line[0]) for line in lines], vectors


@pytest.mark.parametrize(("normalize", "trust"), [(True, False), (False, False), (True, True)])
def test_a_collection_gives_the_vectors_of_embed(normalize, trust, tmp_path):
    collection, (rows, labels) = collected(301, normalize, trust_labels=trust), blobs(seed=2)
    collection.remove([0, 7])
    ids, vectors = exported_vectors(collection, tmp_path)
    assert sorted(ids) == sorted(set(range(301)) - {0, 7})
    expected = jaxhash.embed(collection.model, rows, labels if trust else None)
    np.testing.assert_allclose(vectors, expected[ids], atol=0.03)


def test_an_empty_collection_gives_no_vectors(tmp_path):
    assert exported_vectors(collected(0), tmp_path)[1].shape == (0, 22)


def test_a_collection_of_an_earlier_release_gives_vectors(tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    collection = jaxhash.Collection.load(V1.with_name("v1-later") / "collection.npz")
    jaxhash.export(collection, tmp_path / "out", "lancedb", embed=True)
    vectors = np.array(parquet.read_table(tmp_path / "out")["vector"].to_pylist())
    expected = jaxhash.embed(collection.model, np.load(V1 / "data.npz")["features"])
    gaps = np.linalg.norm(vectors[:, None] - expected, axis=2).min(1)
    assert len(gaps) == len(collection) and gaps.mean() < 0.25


def test_vectors_need_kept_features(tmp_path, command):
    bare = jaxhash.Collection(jaxhash.load(V1 / "models/s2d-boost.npz"), 0)
    for source in (bare, jaxhash.Index(8), V1 / "codes.npz"):
        with pytest.raises(InputError, match=r"^embed needs the items' features"):
            jaxhash.export(source, tmp_path / "out", "pgvector", embed=True)
    flags = "--embed", "--to", "pgvector", "--out", tmp_path / "out"
    assert "--embed needs" in command("export", V1 / "codes.npz", *flags, fails=True)
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def manual(tmp_path, monkeypatch, command):
    """Runs a section's `export`. Gives its Python, a query, and every item's inner product."""
    monkeypatch.chdir(tmp_path)
    collection = collected(3000)
    collection.save("photos.collection")
    query = jaxhash.embed(collection.model, blobs(seed=1)[0][:1])[0]
    ids, vectors = exported_vectors(collection, tmp_path)
    scores = dict(zip(map(str, ids), vectors.astype(float) @ query, strict=True))

    def follow(heading):
        section = (ROOT / "docs/stores.md").read_text("utf-8").split(f"## {heading}\n")[1]
        assert "3,000 vectors" in command(*re.search("^jaxhash (.*)", section, re.M)[1].split())
        return section.split("```python\n")[1].split("```")[0], query, scores

    return follow


def results_of(example, **names):
    exec(example, names)
    return names["results"]


def check_finds(results, scores, at_least=10):
    """Ten items in order, with their inner products, of which so many are among the best ten."""
    ids, found = zip(*results, strict=True)
    assert len(set(ids)) == 10 and list(found) == sorted(found, reverse=True)
    assert found == pytest.approx([scores[name] for name in ids], abs=1e-5)
    assert np.sum(np.array(found) > sorted(scores.values())[-10] - 1e-5) >= at_least


@pytest.mark.slow
@pytest.mark.parametrize("store", ["faiss", "LanceDB"])
def test_the_documented_exact_search(store, manual):
    pytest.importorskip(store.lower())
    example, query, scores = manual(store)
    check_finds(results_of(example, query=query), scores)


@pytest.mark.slow
def test_the_documented_search_by_price_in_pgvector(manual, pgvector, monkeypatch):
    (example, query, scores), psycopg = manual("pgvector"), pytest.importorskip("psycopg")
    load = [pgvector.psql, "-X", pgvector.url, "-f", "photos.copy.sql"]
    subprocess.run(load, input=Path("photos.copy").read_bytes(), check=True, timeout=120)
    monkeypatch.setenv("PGOPTIONS", "-c enable_sort=off")  # so small a table might skip the index
    prices = {name: int(name) % 400 for name in scores}
    example = example.replace("dbname=DATABASE", pgvector.url)
    cheap = {name: score for name, score in scores.items() if prices[name] < 20}
    check_finds(results_of(example, query=query, prices=prices), cheap, at_least=8)

    script, asking = Path("photos.copy.sql").read_text(), str(query.tolist())
    select, index = re.findall("^-- ((?:SELECT|CREATE) .*)", script, re.M)
    with psycopg.connect(pgvector.url) as connection:
        without_iterating = connection.execute(example.split('"""')[1], {"query": asking})
        assert len(without_iterating.fetchall()) < 10
        connection.execute(index)
        found = psycopg.RawCursor(connection).execute(select, [asking]).fetchall()
    check_finds([(name, scores[name]) for name, _ in found], scores, at_least=8)


@pytest.mark.slow
def test_pgvector_indexes_more_than_two_thousand_values(pgvector, tmp_path):
    psycopg, features = pytest.importorskip("psycopg"), np.random.default_rng(0).random((60, 2100))
    collection = jaxhash.Collection(jaxhash.fit(0, features, bits=8, method="pca-rr"))
    collection.add(features)
    rows, script = jaxhash.export(collection, tmp_path / "w", "pgvector", table="wide", embed=True)
    load = [pgvector.psql, "-X", pgvector.url, "-f", script]
    subprocess.run(load, input=rows.read_bytes(), check=True, timeout=120)
    select, index = re.findall("^-- ((?:SELECT|CREATE) .*)", script.read_text(), re.M)
    asking = str(jaxhash.embed(collection.model, features[7:8])[0].tolist())
    with psycopg.connect(pgvector.url) as connection:
        connection.execute(index)
        assert psycopg.RawCursor(connection).execute(select, [asking]).fetchone()[0] == "7"
