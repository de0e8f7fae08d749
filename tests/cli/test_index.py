"""jaxhash index, and jaxhash search with an index, a radius or a filter."""

import csv
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import jaxhash
from jaxhash.data import Split
from jaxhash.data.codes import Codes, write_codes
from tests.cli.foreign import ARRAYS, BITS, DATABASE, LABELS, QUERIES, VALUES, write

NAMES = np.array([f"{row:03}" for row in range(80)])
PACKED, CLASSES = ARRAYS["little"], ("ant", "bee", "cat", "dog")
ALL = Codes(PACKED, 64, LABELS, NAMES, VALUES, model="m", classes=CLASSES)
DISTANCES = (BITS[:, None] != BITS).sum(2)


def part(path, rows, **changes):
    codes = replace(ALL, codes=PACKED[rows], labels=LABELS[rows], ids=NAMES[rows])
    write_codes(path, replace(codes, **{"values": VALUES[rows]} | changes))


@pytest.fixture(autouse=True)
def files(scratch, command):
    part("d.npz", DATABASE), part("q.npz", QUERIES)
    command("index", "i", "--add", "d.npz")


@pytest.fixture
def found(command):
    def search(line):
        command("search", *line.split(), "--out", "found.csv")
        with Path("found.csv").open(newline="") as file:
            return list(csv.DictReader(file))

    return search


def numbers(path):
    return sorted(jaxhash.Index.load(path).search(PACKED[:1], 1000)[1][0].tolist())


@pytest.mark.parametrize(
    "flags", ["", "--rows 3 1 -k 4", "--like 007", "--asymmetric --only-label bee", "--radius 24"]
)
def test_an_index_answers_as_its_codes_do(flags, found):
    rows = found(f"i --queries q.npz {flags}")
    assert rows and rows == found(f"d.npz --queries q.npz {flags}")


@pytest.mark.parametrize("database", ["i", "d.npz"])
@pytest.mark.parametrize(
    ("flags", "rows", "radius", "k"),
    [
        ("", range(20, 80), 64, 10),
        ("--radius 30", range(20, 80), 30, None),
        ("--radius 999 -k 3", range(20, 80), 64, 3),
        ("--radius 0", range(20, 80), 0, None),
        ("--only 021 030 absent --only-file ids.txt", [21, 30, 41, 42], 64, 10),
        ("--only-label bee --radius 33", range(21, 80, 4), 33, None),
        ("--only-label bee cat --only 040 041 042", [41, 42], 64, 10),
    ],
)
def test_a_search_is_exact(database, flags, rows, radius, k, found):
    Path("ids.txt").write_bytes(b"\xef\xbb\xbf041\r\n\r\n042\r\n")
    near = sorted((DISTANCES[21, row], row) for row in rows if row != 21)
    expected = [(NAMES[row], str(gap), CLASSES[row % 4]) for gap, row in near if gap <= radius]
    answer = found(f"{database} --like 021 {flags}")
    assert [(x["neighbour"], x["distance"], x["labels"]) for x in answer] == expected[:k]


def test_items_are_added_removed_and_replaced(command, found):
    part("again.npz", [0], ids=np.array(["021"]))
    Path("gone.txt").write_text("022\n")
    command(
        "index", "i", "--add", "q.npz", "again.npz", "--remove", "021", "--remove-file", "gone.txt"
    )
    rows = found("i --like 000 -k 100")
    assert (rows[0]["neighbour"], rows[0]["distance"]) == ("021", "0")
    assert {x["neighbour"] for x in rows} == set(NAMES) - {"000", "022"}
    assert command("index", "i").split()[:4] == ["items", "79", "bits", "64"]


def test_the_commands_and_python_show_the_same_ids(command, found):
    part("n.npz", [0, 1], ids=np.array([2**40, 7]))
    command("index", "n", "--add", "n.npz")
    assert numbers("n") == [7, 2**40]
    command("index", "n", "--add", "d.npz")  # whose ids are text, so all become text
    assert numbers("n") == sorted(["7", str(2**40), *NAMES[DATABASE]])
    assert found("n --like 7 --only 1099511627776")[0]["distance"] == str(DISTANCES[0, 1])


def test_a_split_gives_its_database_and_bare_rows_get_numbers(command):
    split = Split(np.arange(20, 80), np.arange(20), np.arange(20, 80))
    write_codes("s.npz", replace(ALL, ids=None, split=split))
    command("index", "s", "--add", "s.npz")
    assert numbers("s") == list(range(20, 80))
    assert command("search", "s", "--queries", "s.npz") == command("search", "s.npz")
    assert "80 to 159" in command("index", "s", "--add", "s.npz", "--all-rows")


@pytest.mark.parametrize(
    ("form", "flags"), [("signs", ""), ("hex", "--bit-order big"), ("word", "--bit-order big")]
)
def test_other_programs_codes_are_put_in_our_order(form, flags, command, found):
    command("index", "f", "--add", write("f", form, DATABASE), *flags.split())
    asking = write("a", "bytes", QUERIES)
    for queries in ("q.npz", f"{asking} --query-bit-order big"):
        gaps = [int(x["distance"]) for x in found(f"f --queries {queries} -k 1")]
        assert gaps == DISTANCES[QUERIES, DATABASE].min(1).tolist()


def test_an_index_from_python_is_searched_and_extended(found, command):
    index = jaxhash.Index(64)
    index.add(PACKED[:2], [5, 9])
    index.save("p")
    row = {"query": "5", "rank": "1", "neighbour": "9", "distance": str(DISTANCES[0, 1])}
    assert found("p --like 5") == [row]
    command("index", "p", "--add", "d.npz")
    assert found("p --like 5 --only 9 021")[0].keys() > row.keys()  # which now has labels


def test_a_sheet_finds_each_files_images(command, capsys):
    image = pytest.importorskip("PIL.Image")
    for row, folder in enumerate("ab"):
        Path(folder).mkdir()
        image.new("RGB", (8, 8)).save(f"{folder}/{folder}.png")
        part(f"{folder}.npz", [row], ids=np.array([f"{folder}.png"]), image_root=folder)
    command("index", "p", "--add", "a.npz", "b.npz")
    assert jaxhash.cli.main(["search", "p", "--like", "a.png", "--sheet", "s.html"]) == 0
    assert capsys.readouterr().err == "" and "b.png" in Path("s.html").read_text()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("index i --add q.npz d.npz", "is already in"),
        ("index i --add twice.npz", "is repeated"),
        ("index i --add model.npz", "different models"),
        ("index i --add short.npz", "different lengths"),
        ("index i --add packed.npy", "--bit-order"),
        ("index i --add i", "is an index"),
        ("index i --remove 021 21", "'21'"),
        ("index i --remove 021 021", "repeat"),
        ("index d.npz --add q.npz", "not an index"),
        ("index new", "no index"),
        ("index new --add q.npz --remove 1", "no index"),
        ("index i --key codes", "no effect"),
        ("index i --add q.npz --bits 64", "no effect"),
        ("index i --add q.npz --bit-order big", "no effect"),
        ("search i", "--like"),
        ("search i --like 21", "'21'"),
        ("search i --rows 0", "no effect"),
        ("search i --like 021 --key codes", "no effect"),
        ("search i --like 021 --query-form bits", "no effect"),
        ("search i --like 021 --asymmetric", "real values"),
        ("search i --like 021 --radius -1", "--radius"),
        ("search i --like 021 --only-label elk", "'elk'"),
        ("search i --like 021 --only absent", "passes"),
        ("search i --like 021 --out i", "also an input"),
        ("search i --queries q.npz --asymmetric --radius 2", "no effect"),
        ("search i --queries model.npz", "different models"),
        ("search i --queries packed.npy", "--query-bit-order"),
        ("evaluate i", "is an index"),
        ("export i --to lancedb --out i", "also an input"),
    ],
)
def test_a_refusal_changes_nothing(line, cause, command):
    part("twice.npz", [0, 0]), part("model.npz", [0], model="other")
    part("short.npz", [0], codes=PACKED[:1, :2], bits=16), np.save("packed.npy", PACKED)
    before = {path: path.read_bytes() for path in Path().glob("[!.]*")}
    assert cause in command(*line.split(), fails=True)
    assert {path: path.read_bytes() for path in Path().glob("[!.]*")} == before


@pytest.mark.slow
def test_commands_at_once_lose_no_update():
    script = (
        "import sys; from jaxhash.cli import main\n"
        "sys.exit(any(main(['index', 'i', '--remove', x]) for x in sys.argv[1:]))"
    )
    shares = NAMES[20:48], NAMES[48:76]
    runs = [subprocess.Popen([sys.executable, "-c", script, *share]) for share in shares]
    assert [run.wait(120) for run in runs] == [0, 0]
    assert len(jaxhash.Index.load("i")) == 4
