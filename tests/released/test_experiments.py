"""Sweeps and comparisons of earlier releases open whole, and new work goes beside them."""

import csv
import json
import shutil

import optuna
import pytest

import jaxhash
from jaxhash.experiment.storage import open_store, parse_address
from tests.methods import own
from tests.released import V1, V3_LATER
from tests.sweep.support import results

DATA, QUICK = V1 / "data.npz", {"bits": 12, "progress": False}


def studies(folder):
    with open_store(parse_address(None, folder)) as store:
        names = optuna.get_all_study_names(store.storage)
        return {x: optuna.load_study(study_name=x, storage=store.storage).trials for x in names}


@pytest.mark.parametrize(
    ("stored", "settings"),
    [(V1, {"anchors": 8, "refine": False}), (V3_LATER, {"method": own.own_type})],
    ids=["v1", "v3"],
)
@pytest.mark.slow
def test_a_sweep_keeps_every_trial_score_and_model(stored, settings, tmp_path):
    out = shutil.copytree(stored / "sweep", tmp_path / "sweep")
    (earlier,), trials = results(out)["results"], studies(out)
    result = jaxhash.tune(DATA, trials=2, out=out, **QUICK, **settings)
    assert studies(out) == trials | {result.study.study_name: result.study.trials}
    assert result.study.study_name not in trials and len(result.study.trials) == 2
    kept, new = results(out)["results"]
    assert (kept["outdated"], new["outdated"]) == (True, False)
    for key in earlier.keys() - {"baselines", "tuned_method", "outdated"}:
        assert kept[key] == earlier[key]
    page = (out / "report.html").read_text("utf-8")
    for row in (earlier, *earlier["baselines"].values()):
        assert f"{row['test_map']:.4f}" in page
    assert jaxhash.load(out / kept["model"], settings.get("method")).bits == 12


@pytest.mark.parametrize(
    ("stored", "settings"),
    [
        (V1, {"methods": ["fsdh"], "anchors": 8, "trials": 0}),
        (V3_LATER, {"methods": [own.linear, "pca-rr"], "trials": 2}),
    ],
    ids=["v1", "v3"],
)
@pytest.mark.slow
def test_a_comparison_lists_its_earlier_scores_beside_the_new(stored, settings, tmp_path):
    out = shutil.copytree(stored / "compare", tmp_path / "compare")
    jaxhash.compare_methods(DATA, out=out, seeds=2, focus_bits=12, **QUICK, **settings)
    with (out / "cells.csv").open(encoding="utf-8") as file:
        listed = {(x["file"], x["score"]): x for x in csv.DictReader(file)}
    for path in (stored / "compare/cells").iterdir():
        cell = json.loads(path.read_bytes())
        name, score = (
            ("map", cell["map"]) if "map" in cell else ("training_seconds", cell["seconds"])
        )
        assert (float(listed[path.name, name]["value"]), listed[path.name, name]["version"]) == (
            score,
            "",
        )
        assert (out / "cells" / path.name).read_bytes() == path.read_bytes()
    assert sum(bool(x["version"]) for (_, name), x in listed.items() if name == "map") == 2 * len(
        settings["methods"]
    )
