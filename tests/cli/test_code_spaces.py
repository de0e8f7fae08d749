"""The commands, on several views and on stored codes that must stay valid."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

import jaxhash
from tests.support import blobs, two_views

SMALL = "--bits 12 --set anchors=40"
VIEWS = "--data both.npz --views image=I text=T"


@pytest.fixture
def run(scratch, command):
    (train, labels), (test, asked) = two_views(), two_views(seed=1)
    np.savez(
        "both",
        I_tr=train["image"],
        T_tr=train["text"],
        L_tr=labels,
        I_te=test["image"],
        T_te=test["text"],
        L_te=asked,
    )
    return lambda line, **keywords: command(*line.split(), **keywords)


def relevant(path="found.csv"):
    with Path(path).open(newline="") as file:
        return np.mean([row["relevant"] == "yes" for row in csv.DictReader(file)])


@pytest.mark.slow
def test_views_are_fitted_encoded_and_searched_together(run):
    printed = run(f"fit {VIEWS} {SMALL} --out m.npz")
    assert "wrote m-text.npz" in printed
    run(f"fit {VIEWS} {SMALL} --seed 1 --out other.npz")
    for model, key in ("m-image", "I"), ("m-text", "T"), ("other-text", "T"):
        run(f"encode {model}.npz --data both.npz --features {key} --out {model}.codes")
    assert json.loads(run("evaluate m-image.codes --queries m-text.codes --json"))["map"] > 0.9
    assert "no code space" in run("evaluate m-image.codes --queries other-text.codes", fails=True)

    run("collection c --model m-image.npz --add both.npz --features I")
    search = "search c --queries both.npz --query-key T --out found.csv --query-model"
    run(f"{search} m-text.npz")
    assert relevant() > 0.85
    assert "code space" in run(f"{search} other-text.npz", fails=True)


@pytest.mark.slow
def test_a_view_may_be_another_file(run):
    views, labels = two_views()
    np.savez("photos", features=views["image"], labels=labels)
    np.save("captions", views["text"])
    np.save("short", views["text"][1:])
    run(f"fit --data photos.npz --views photos.npz captions.npy {SMALL} --out m.npz")
    assert jaxhash.load("m-captions.npz").dimensions == 7
    for views, message in [
        ("photos.npz short.npy", "different row counts"),
        ("a=features a=captions.npy", "two views are named 'a'"),
        ("a=captions.npy b=captions.npy", "--data has no effect"),
    ]:
        assert message in run(f"fit --data photos.npz --views {views} --out m.npz", fails=True)


@pytest.mark.slow
def test_a_sweep_scores_each_direction_and_resumes(run):
    line = f"sweep {VIEWS} {SMALL} --trials 2 --no-refine --validation-queries 30 --out s"
    printed = run(line)
    assert "image to text  text to image" in printed and run(line) == printed
    (entry,) = json.loads(Path("s/results.json").read_text())["results"]
    assert entry["test_map"] == pytest.approx(np.mean([*entry["test_map_by_direction"].values()]))
    assert jaxhash.load(f"s/{entry['models']['text']}").dimensions == 7 and entry["test_map"] > 0.85


@pytest.mark.slow
def test_tune_takes_a_dict_of_views():
    result = jaxhash.tune(*two_views(), bits=12, trials=2, anchors=40, progress=False)
    assert list(result.model) == ["image", "text"]
    assert result.study.best_trial.user_attrs["map, text to image"] > 0.8


@pytest.mark.slow
def test_compare_gives_a_row_for_each_direction(run):
    options = "--methods dlfh s2dhmlr --seeds 1 --trials 0 --database-codes learned"
    run(f"compare {VIEWS} {SMALL} {options} --out c")
    with Path("c/table.csv").open(newline="") as file:
        rows = {(x["direction"], x["method"]): x for x in csv.DictReader(file)}
    assert len(rows) == 6 and {row["database_codes"] for row in rows.values()} == {"learned"}
    scores = [float(rows[x, "DLFH"]["mean"]) for x in ("image to text", "text to image")]
    assert min(scores) > 0.8 and scores[0] != scores[1]


@pytest.mark.parametrize("stored", ["old.codes", "index", "collection"])
@pytest.mark.slow
def test_a_compatible_model_joins_the_stored_code_space(run, stored):
    (features, labels), names = blobs(), np.array(list("abcd"))
    np.savez("old", features=features[labels > 0], labels=names[labels[labels > 0]])
    np.savez("new", features=features, labels=names[labels])
    run(f"fit --data old.npz {SMALL} --out first.npz")
    run("encode first.npz --data old.npz --out old.codes")
    run("index index --add old.codes")
    run("collection collection --model first.npz --add old.npz")

    fit = f"fit --data new.npz --anchors 40 --compatible-with {stored} --out second.npz"
    assert "different lengths" in run(f"{fit} --bits 16", fails=True)
    assert "12 bits" in run(fit)
    run("encode second.npz --data old.npz --out queries.codes")
    run("search index --queries queries.codes --out found.csv")
    assert relevant() > 0.9

    switch = "collection collection --switch-model second.npz"
    assert "--no-same-features" in run(switch, fails=True)
    run(f"{switch} --same-features --add new.npz")
    run("search collection --queries new.npz --out found.csv")
    assert relevant() > 0.9
