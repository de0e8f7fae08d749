"""From a file to neighbours and scores."""

import csv
import json
import signal

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

import jaxhash
from jaxhash.cli import main
from jaxhash.cli._main import COMMANDS
from tests.support import HOSTILE, blobs, small, wait_until

FEATURES, LABELS = blobs(376)
FIT = ["--bits", 12, "--anchors", 40]


@pytest.fixture
def folder(tmp_path, monkeypatch, command):
    """A data file with a split and names, its model and its codes, in the working folder."""
    monkeypatch.chdir(tmp_path)
    extras = {"ids": [f"={row}.png" for row in range(376)], "query_index": np.arange(75)}
    np.savez("x.npz", features=FEATURES, labels=LABELS, classes=HOSTILE, image_root=".", **extras)
    command("fit", "--data", "x.npz", *FIT, "--out", "m.npz")
    command("encode", "m.npz", "--data", "x.npz", "--values", "--out", "c.npz")
    return tmp_path


@pytest.fixture(scope="module")
def codes():
    model = jaxhash.fit(0, FEATURES[75:], LABELS[75:], **small("s2d-boost"))
    codes = jaxhash.encode(model, FEATURES)
    assert expected_map(codes) > 0.8  # constant codes would agree with anything done to them
    return codes


def expected_map(codes):
    return jaxhash.mean_average_precision(codes[:75], codes[75:], LABELS[:75], LABELS[75:])


@pytest.mark.parametrize(
    "name",
    [
        "sweep",
        "compare",
        "features",
        "fit",
        "train",
        "encode",
        "index",
        "search",
        "evaluate",
        "export",
        "check",
    ],
)
def test_help(name, capsys):
    with pytest.raises(SystemExit, match=r"^0$"):
        main([name, "--help"])
    assert f"usage: jaxhash {name}" in capsys.readouterr().out


def test_the_commands_agree_with_the_functions(folder, command, codes):
    np.testing.assert_array_equal(np.load("c.npz")["codes"], codes)  # so fit saw no query
    scores = json.loads(command("evaluate", "c.npz", "--asymmetric", "--json"))
    assert scores["map"] == pytest.approx(expected_map(codes))
    values = jaxhash.project(jaxhash.load("m.npz"), FEATURES[:75])
    asymmetric = jaxhash.asymmetric_mean_average_precision(
        values, codes[75:], LABELS[:75], LABELS[75:]
    )
    assert scores["map_asymmetric"] == pytest.approx(asymmetric) != scores["map"]
    command("search", "c.npz", "-k", 3, "--out", "found.csv")
    with (folder / "found.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    ids = 75 + jaxhash.search(codes[:75], codes[75:], 3)[1].ravel()
    assert [row["neighbour"] for row in rows] == [f"'={row}.png" for row in ids]
    assert [row["labels"].lstrip("'") for row in rows] == [HOSTILE[x] for x in LABELS[ids]]


def test_a_row_is_not_its_own_neighbour_and_the_sheet_shows_it(folder, command):
    for row in range(376):
        Image.new("RGB", (4, 4)).save(f"={row}.png")
    lines = command("search", "c.npz", "--rows", 75, "-k", 4, "--sheet", "s.html").splitlines()
    assert len(lines) == 6 and "=75.png" not in [line.split()[2] for line in lines[1:5]]
    assert (folder / "s.html").read_text().count("<img") == 5


@pytest.mark.parametrize("form", ["signs", "binary", "bytes", "big-endian", "words", "doubles"])
def test_another_programs_codes_are_scored(form, codes, command, tmp_path):
    binary = np.unpackbits(codes, axis=1, count=12, bitorder="little")
    stored = {
        "signs": 2.0 * binary - 1,
        "binary": binary,
        "bytes": codes,
        "big-endian": np.packbits(binary, axis=1),
        "words": np.pad(codes, ((0, 0), (0, 6))).view(np.uint32),
        "doubles": codes.astype(float),
    }[form]
    parts = {"query_codes": stored[:75], "database_codes": stored[75:]}
    savemat(
        tmp_path / "b.mat", parts | {"query_labels": LABELS[:75], "database_labels": LABELS[75:]}
    )
    scores = json.loads(command("evaluate", tmp_path / "b.mat", "--json"))
    assert scores["map"] == pytest.approx(expected_map(codes))


def test_queries_that_list_their_classes_in_another_order(folder, command, codes):
    np.savez("q.npz", features=FEATURES[:75], labels=3 - LABELS[:75], classes=HOSTILE[::-1])
    command("encode", "m.npz", "--data", "q.npz", "--out", "qc.npz")
    scores = json.loads(command("evaluate", "c.npz", "--queries", "qc.npz", "--json"))
    assert scores["map"] == pytest.approx(expected_map(codes))


def test_mistakes_are_named(folder, command):
    command("fit", "--data", "x.npz", *FIT, "--seed", 1, "--out", "m2.npz")
    command("encode", "m2.npz", "--data", "x.npz", "--out", "c2.npz")
    np.save("long.npy", np.ones((3, 16)))
    np.save("positive.npy", np.abs(FEATURES))
    mistakes = {
        "search c.npz --queries c2.npz": "different models",
        "search c.npz --queries long.npy": "codes of different lengths",
        "search c2.npz --asymmetric": "encode --values",
        "search c.npz --rows 376": "no row 376",
        "search m.npz": "is a model file",
        "evaluate positive.npy": "holds no codes",
        "evaluate long.npy": "has no labels",
        "encode x.npz --data x.npz --out y.npz": "not a jaxhash model",
        "encode none.npz --data x.npz --out y.npz": "none.npz: No such file",
        "encode m.npz --data long.npy --out y.npz": "wrong feature width",
        "encode m.npz --data x.npz --out x.npz": "also an input",
        "fit --data x.npz --lam 0 --out y.npz": "lam must be positive",
        "fit --data x.npz --set key=1 --out y.npz": "does not take the option 'key'",
    }
    for line, cause in mistakes.items():
        assert cause in command(*line.split(), fails=True)


def test_a_signal_that_python_would_drop_still_stops_the_command(monkeypatch):
    class Collected:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    def run(_):
        Collected()
        wait_until(lambda: False, seconds=20)

    monkeypatch.setitem(COMMANDS, "sweep", COMMANDS["sweep"]._replace(run=run))
    assert main(["sweep"]) == 128 + signal.SIGTERM
