"""jaxhash collection, and jaxhash search on a collection."""

import csv
from pathlib import Path

import numpy as np
import pytest

import jaxhash
from tests.released import V1
from tests.support import blobs

MODEL, (ROWS, LABELS) = V1 / "models/s2d-boost.npz", blobs(80)
NAMES, CLASSES = np.array([f"{row:03}" for row in range(80)]), np.array(list("abcd"))[LABELS]


@pytest.fixture(autouse=True)
def files(scratch, command):
    for name, rows in {"d": slice(20, 80), "q": slice(20)}.items():
        np.savez(name, features=ROWS[rows], labels=CLASSES[rows], ids=NAMES[rows])
    command("collection", "c", "--model", MODEL, "--add", "d.npz")


@pytest.fixture
def found(command):
    def search(line):
        command("search", *line.split(), "--out", "found.csv")
        with Path("found.csv").open(newline="") as file:
            return list(csv.DictReader(file))

    return search


@pytest.mark.parametrize(
    ("flags", "call"),
    [
        ("--queries q.npz", lambda x: x.search(ROWS[:20])),
        (
            "--queries q.npz --rows 3 -k 2 --shortlist 2",
            lambda x: x.search(ROWS[3:4], 2, shortlist=2),
        ),
        ("--queries q.npz --like 007 --only-label b", lambda x: x.search(ROWS[7:8], labels="b")),
        ("--queries q.npz --weight 0", lambda x: x.search(ROWS[:20], weight=0)),
        ("--like 021 --only 030 031 absent", lambda x: x.like("021", allowed=["030", "031"])),
    ],
)
def test_the_command_gives_what_python_gives(flags, call, found):
    rows, (distances, ids) = found(f"c {flags}"), call(jaxhash.Collection.load("c"))
    assert [row["neighbour"] for row in rows] == ids.ravel().tolist()
    assert [float(row["distance"]) for row in rows] == pytest.approx(distances.ravel(), abs=1e-3)
    for row in rows:
        query, item = (CLASSES[int(row[name])] for name in ("query", "neighbour"))
        assert (row["labels"], row["relevant"]) == (item, "yes" if query == item else "no")


def test_items_are_added_removed_and_described(command):
    command("collection", "c", "--remove", "020", "021", "--add", "q.npz")
    assert jaxhash.Collection.load("c").ids.tolist() == [*NAMES[22:], *NAMES[:20]]
    assert command("collection", "c").split()[:4] == ["items", "78", "bits", "12"]


def test_a_model_is_trained_if_none_is_given(command, found):
    np.save("bare.npy", blobs()[0])
    command("collection", "new", "--add", "bare.npy", "--bits", 12, "--detail", 1)
    collection = jaxhash.Collection.load("new")
    assert (collection.model.method, collection.detail) == ("pca-itq", 1)
    assert found("new --like 5 -k 1")[0]["neighbour"] == str(collection.like(5)[1][0, 0])


@pytest.mark.slow
def test_images_go_through_the_models_network_to_a_sheet(command, found):
    from PIL import Image
    from safetensors.numpy import save_file

    from tests.images.test_image_features import random_weights

    save_file(random_weights(), "tiny.safetensors")
    for row, pixels in enumerate(np.random.default_rng(0).integers(256, size=(12, 8, 8, 3))):
        Path(f"photos/{row % 2}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels.astype("u1")).save(f"photos/{row % 2}/{row}.png")
    command("collection", "p", "--add", "photos", "--network", "tiny.safetensors", "--size", 32)
    assert found("p --queries photos/1/3.png -k 12 --sheet s.html")[0]["neighbour"] == "1/3.png"
    collection = jaxhash.Collection.load("p")
    assert collection.contact_sheet("t.html", ["1/3.png"], collection.like("1/3.png", 12)) == []
    assert all("1/5.png" in Path(name).read_text() for name in ("s.html", "t.html"))
    command("features", "photos", "--model", "tiny.safetensors", "--size", 40, "--out", "f.npz")
    for line in ("search p --queries f.npz", "collection p --remove 1/3.png --add f.npz"):
        assert "32 pixels" in command(*line.split(), fails=True)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("collection c --add q.npz d.npz", "'020' is already in"),
        ("collection c --add narrow.npy", "wrong feature width"),
        ("collection c --remove 021 21", "'21' is not in"),
        ("collection c --add q.npz --detail 1", "no effect"),
        ("collection c --add q.npz --size 64", "no effect"),
        ("collection c --labels x", "no effect"),
        ("collection d.npz --add q.npz", "not a collection"),
        ("collection new", "no collection"),
        ("index c --add q.npz", "not an index"),
        ("evaluate c", "is a collection"),
        ("search c", "--like"),
        ("search c --like 21", "'21'"),
        ("search c --like 021 --radius 0", "no effect"),
        ("search c --like 021 --only-label elk", "'elk'"),
        ("search c --like 021 --sheet s.png --out /dev/null", "came from images"),
        ("search c --queries picture.png", "does not record"),
    ],
)
def test_a_refusal_changes_nothing(line, cause, command):
    np.save("narrow.npy", ROWS[:, :3]), Path("picture.png").touch()
    before = {path: path.read_bytes() for path in Path().glob("[!.]*")}
    assert cause in command(*line.split(), fails=True)
    assert {path: path.read_bytes() for path in Path().glob("[!.]*")} == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "trusted"), [([], True), (["--no-trust-labels"], False), (["--detail", 0], False)]
)
def test_labels_are_trusted_if_the_command_trained_on_them(flags, trusted, command):
    command("collection", "new", "--add", "d.npz", "--bits", 12, *flags)
    assert jaxhash.Collection.load("new").trust_labels == trusted
    assert not jaxhash.Collection.load("c").trust_labels
    assert "has no effect" in command("collection", "new", "--trust-labels", fails=True)


def test_a_file_that_is_changed_is_never_mapped(command, monkeypatch):
    """Windows refuses to rename over a mapped file."""
    command("encode", MODEL, "--data", "d.npz", "--out", "codes.npz")
    command("index", "i", "--add", "codes.npz")
    monkeypatch.delattr("mmap.mmap")
    for kind, path in (("collection", "c"), ("index", "i")):
        assert "59" in command(kind, path, "--remove", "020")


def test_upsert_and_the_filters_are_those_of_python(command, found):
    np.savez("new", features=ROWS[:2], labels=["e", "e"], ids=["020", "new"])
    assert "added 1 and replaced 1" in command("collection", "c", "--add", "new.npz", "--upsert")
    collection = jaxhash.Collection.load("c")
    assert collection.describe("020")[0].labels == ("e",) and len(collection) == 61
    lines = found("c --queries q.npz --within 0.5 --exclude 021 022 --all-labels a")
    near = collection.within(ROWS[:20], 0.5, excluded=["021", "022"], all_labels="a")
    assert [x["neighbour"] for x in lines] == [x for _, ids in near for x in ids] != []
    assert len(found("c --like 020 021 --only 020 022")) == 3
    for name in ("d", "new"):
        command("encode", MODEL, "--data", f"{name}.npz", "--out", f"{name}-codes.npz")
        printed = command("index", "i", "--add", f"{name}-codes.npz", "--upsert")
    assert "added 1 and replaced 1" in printed
    assert [x["neighbour"] for x in found("i --like 021 --all-labels e --exclude new")] == ["020"]


def test_more_results_than_fit_in_memory_are_refused_at_once(command, monkeypatch):
    monkeypatch.setenv("JAXHASH_MEMORY_GB", "0.0005")
    assert "a smaller k" in command("search", "c", "--queries", "q.npz", "-k", 999, fails=True)
