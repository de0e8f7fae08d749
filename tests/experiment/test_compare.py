import csv
import json
import re
from itertools import combinations

import numpy as np
import optuna
import pytest
from scipy import stats

import jaxhash
from jaxhash.base.errors import NumericalError
from jaxhash.cli import main
from jaxhash.data.labels import as_labels
from jaxhash.data.splits import make_split
from jaxhash.experiment.comparison.cells import Cells, precision_at_recall
from jaxhash.experiment.comparison.grids import Entrant, GridCell
from jaxhash.experiment.comparison.significance import against_the_best
from jaxhash.experiment.inputs import resolve_method
from jaxhash.experiment.protocol import Protocol
from jaxhash.experiment.storage import open_store, parse_address
from jaxhash.experiment.sweep.config import ProtocolSettings
from jaxhash.methods import registry
from tests.support import blobs, small
from tests.sweep.support import trials_in

pytestmark = pytest.mark.slow


def quick(data, out, *methods):
    """Settings for every experiment go in a file: as flags, the idle ones would be refused."""
    sizes = "bits = 12\nprecision_bits = 12\nfocus_bits = 12\nseeds = 2\ntrials = 0\n"
    options = f"methods = {list(methods or ['fsdh'])}\n[options]\nanchors = 40\nsteps = 120\n"
    (out / "quick.toml").write_text(sizes + options)
    return ["compare", out / "quick.toml", "--data", data, "--out", out, "--no-progress"]


def records(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_table_is_the_mean_of_separate_runs(command, data_file, tmp_path):
    command(*quick(data_file, tmp_path), "--experiments", "table", "precision")
    (features, labels), scores = blobs(376), []
    for seed in (0, 1):
        train, *rows = make_split(as_labels(labels), seed)
        model = jaxhash.fit(seed, features[train], labels[train], **small("fsdh"))
        arrays = *(jaxhash.encode(model, features[x]) for x in rows), *(labels[x] for x in rows)
        scores.append(jaxhash.mean_average_precision(*arrays))
    assert min(scores) > 0.7 and scores[0] != scores[1]
    (record,) = records(tmp_path / "table.csv")
    assert float(record["mean"]) == pytest.approx(np.mean(scores))
    assert float(record["deviation"]) == pytest.approx(np.std(scores, ddof=1))
    assert float(record["training_seconds"]) > 0
    for suffix in ("md", "csv", "tex"):
        text = (tmp_path / f"table.{suffix}").read_text()
        assert "re-encoded" in text and "75 test queries" in text and "chance" in text.lower()
    assert (tmp_path / "precision.png").read_bytes().startswith(b"\x89PNG")


def test_it_resumes_and_refuses_another_protocol(command, data_file, tmp_path, monkeypatch):
    fill, filled = Cells._fill, []

    def interrupted_once(self, cell, scores):
        filled.append((cell.seed, scores))
        if len(filled) == 2:
            raise KeyboardInterrupt
        fill(self, cell, scores)

    monkeypatch.setattr(Cells, "_fill", interrupted_once)
    assert main(list(map(str, quick(data_file, tmp_path)))) == 130
    command(*quick(data_file, tmp_path))
    assert len(filled) == 4 and filled[1] == filled[2]  # two seeds, a timing, and one again
    assert "ties" in command(*quick(data_file, tmp_path), "--ties", "index", fails=True)


def test_every_method_gets_the_same_budget_and_no_test_query(command, data_file, tmp_path):
    command(*quick(data_file, tmp_path, "fsdh", "classifier"), "--trials", 3)
    assert [len(trials_in(tmp_path, f"{x}-12bits-2seeds")) for x in ("fsdh", "classifier")] == [
        3,
        3,
    ]
    protocol = Protocol(jaxhash.load_dataset(data_file), ProtocolSettings())
    tests = protocol.test(0), protocol.test(1)
    used = np.concatenate(protocol.validation(tests[0], tests).split)
    assert len(used) and not np.isin(used, [task.split.query for task in tests]).any()


def test_the_other_experiments(command, data_file, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxhash.experiment.comparison.grids._MOST_RUNS", 1)
    printed = command(
        *quick(data_file, tmp_path), "--experiments", "sensitivity", "runs", "ablation"
    )
    for other in ("beta", "lam"):
        rows = records(tmp_path / f"sensitivity-{other}.csv")
        scores = {(x["alpha"], x[other]): float(x["precision@30"]) for x in rows}
        assert len(rows) == len(scores) == 35
        assert max(scores.values()) > 0.7 and len(set(scores.values())) > 1
    assert [row["T"] for row in records(tmp_path / "runs.csv")] == ["1", "1"]
    assert len(records(tmp_path / "ablation.csv")) == 10 and "failed" not in printed


def test_learned_codes_are_named_and_need_the_training_rows(command, data_file, tmp_path):
    arguments = [*quick(data_file, tmp_path, "fsdh", "pca-rr"), "--database-codes", "learned"]
    printed = command(*arguments)
    assert re.search(r"FSDH.*learned", printed) and re.search(r"PCA-RR.*re-encoded", printed)
    assert "database to be the training set" in command(*arguments, "--train-size", 99, fails=True)


def test_unseen_classes_are_named(command, data_file, tmp_path):
    printed = command(*quick(data_file, tmp_path, "pca-rr"), "--unseen-classes", 0.5, "--seeds", 1)
    assert "unseen classes" in printed
    assert float(records(tmp_path / "table.csv")[0]["chance"]) == pytest.approx(0.5, abs=0.05)


def test_a_files_name_stays_text(command, data_file, tmp_path):
    named = tmp_path / "=1+1 <b>_50%_$x^$.npz"
    named.write_bytes(data_file.read_bytes())
    command(*quick(named, tmp_path), "--experiments", "precision")
    assert records(tmp_path / "precision.csv")[0]["protocol"].startswith(f"'{named.name}")
    assert r"=1+1 &lt;b&gt;\_50%\_\$x^\$.npz" in (tmp_path / "precision.md").read_text()
    expected = r"=1+1 \textless{}b\textgreater{}\_50\%\_\$x\textasciicircum{}\$.npz"
    assert expected in (tmp_path / "precision.tex").read_text()


def test_another_protocols_study_is_refused_without_a_sweeps_flags(command, data_file, tmp_path):
    arguments = [*quick(data_file, tmp_path), "--trials", 1, "--seeds", 1]
    command(*arguments)
    error = command(*arguments, "--validation-queries", 9, fails=True)
    assert "cannot resume the study" in error and error.endswith("use another --out\n")
    with pytest.raises(jaxhash.InputError, match=r"use another out$"):
        jaxhash.compare_methods(data_file, out=tmp_path, seed=5)


@pytest.mark.parametrize("content", ["", "[1]", "3"])
def test_a_damaged_file_is_named(command, data_file, tmp_path, content):
    (tmp_path / "protocol.json").write_text(content)
    assert "protocol.json is damaged" in command(*quick(data_file, tmp_path), fails=True)


OWN = """
import jax
import jax.numpy as jnp
import jaxhash

@jaxhash.define_method(title="Mine", search={"ridge": (1e-4, 10.0)}, linear=True, version="1")
def mine(key, features, labels, bits, *, ridge=0.1, centred=True, precision=1):
    codes = labels @ jax.random.rademacher(key, (labels.shape[1], bits), float)
    mean = features.mean(0) * centred
    rows = features - mean[None]
    gram = rows.T @ rows + ridge * jnp.eye(rows.shape[1])
    return jaxhash.LinearHash.of(jnp.linalg.solve(gram, rows.T @ codes), mean)

raw = jaxhash.variant(mine, "Not centred", centred=False)
"""


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    return tmp_path / "own.py"


def compare(out, methods, data=None, **settings):
    sizes = {"bits": [12], "precision_bits": [12], "focus_bits": 12, "seeds": 2, "trials": 0}
    settings = sizes | {"progress": False} | settings
    jaxhash.compare_methods(*data or blobs(376), out=out, methods=methods, **settings)
    return records(out / f"{settings.get('experiments', ['table'])[0]}.csv")


def stored_cells(out):
    cells = (json.loads(path.read_text()) for path in (out / "cells").glob("*seed0.json"))
    return [cell for cell in cells if cell["queries"] == "test"]


def test_own_methods_and_variants_are_rows_with_one_budget(command, data_file, own, tmp_path):
    methods = "pca-rr", f"{own}:mine", f"{own}:raw"
    fixed = "--set", "centred=true", "--set", "precision=7"
    command(*quick(data_file, tmp_path, *methods), "--trials", 2, *fixed)
    assert [x["method"] for x in records(tmp_path / "table.csv")] == [
        "PCA-RR",
        "Mine",
        "Not centred",
    ]
    names = {x["method"].split("-")[0]: x for x in stored_cells(tmp_path)}
    assert names["mine"]["options"]["centred"] and "centred" not in names["not"]["options"]
    assert names["mine"]["options"]["precision"] == 7 and "precision" not in names["mine"]["scores"]
    with open_store(parse_address(None, tmp_path)) as store:
        assert [x.n_trials for x in optuna.get_all_study_summaries(store.storage)] == [2, 2]
    assert list(json.loads((tmp_path / "tuned.json").read_text()))[1:] == ["mine", "not-centred"]
    caption = (tmp_path / "table.md").read_text()
    assert "(not tuned: PCA-RR)" in caption and "every method" not in caption
    assert "precision=7" in caption and "anchors" not in caption


def test_only_a_new_version_or_range_is_fitted_again(own, tmp_path, monkeypatch):
    def run():
        return compare(tmp_path, [f"{own}:mine"], trials=2, experiments=["precision"])[0]["mean"]

    first = run()
    assert "every method tuned by 2 trials" in (tmp_path / "precision.md").read_text()
    own.write_text("# A comment.\n" + OWN)
    with monkeypatch.context() as patch:
        patch.setattr("jaxhash.methods.calling.train", None)
        assert run() == first
    own.write_text(OWN.replace("(1e-4, 10.0)", "(20.0, 30.0)"))
    run()
    assert json.loads((tmp_path / "tuned.json").read_text())["mine"]["ridge"] >= 20
    own.write_text(
        OWN.replace("codes = labels @", "codes = labels[::-1] * labels @").replace('"1"', '"2"')
    )
    assert run() != first


def test_a_broken_method_or_a_repeated_title_is_refused_first(own, tmp_path):
    own.write_text(OWN.replace("[1], bits)", "[1], 12)"))
    with pytest.raises(jaxhash.InputError, match="mine"):
        compare(tmp_path, ["fsdh", f"{own}:mine"], bits=[12, 16], trials=2)
    for title in ("S2D-boost", "S2D-boost,  paper preset"):
        with pytest.raises(jaxhash.InputError, match="two rows have the title 'S2D-boost"):
            compare(tmp_path, ["s2d-boost", jaxhash.variant("fsdh", title)], trials=2)
    assert not (tmp_path / "study.log").exists() and not (tmp_path / "cells").exists()


def test_a_variant_may_fix_the_papers_options(tmp_path):
    published = jaxhash.variant("fsdh", "As published", preset="paper", anchors=40)
    assert float(compare(tmp_path, [published], seeds=1, anchors=9)[0]["mean"]) > 0.7
    text = (tmp_path / "table.tex").read_text()
    assert "untuned; one run" in text and "deviation" not in text and "dagger" not in text


def test_a_title_stays_text(own, tmp_path):
    title = "_../$\\x{ & 5% \N{GREEK SMALL LETTER GAMMA}"
    methods = [jaxhash.variant(resolve_method(f"{own}:mine"), x) for x in (title, "=1", "*--")]
    rows = compare(tmp_path, methods, experiments=["precision"])
    assert [x["method"] for x in rows] == [title, "'=1", "*--"]
    assert [x["p_value"] for x in rows] == ["", "1.0", "1.0"]
    table = (tmp_path / "precision.tex").read_text()
    assert r"\_../\$\textbackslash{}x\{ \& 5\% $\gamma$ & \textbf" in table
    assert "\n{*}-{}- & " in table and r"\label{tab:precision}" in table
    assert (tmp_path / "precision.pdf").read_bytes().startswith(b"%PDF")
    figure = (tmp_path / "precision.figure.tex").read_text()
    assert "{precision.pdf}" in figure and "error bars" in figure


def test_p_values_are_paired_and_corrected():
    best = np.array([0.9, 0.7, 0.8, 0.6])
    gaps = [[0.01, 0.011, 0.012, 0.013], [0.02, -0.01, 0.03, 0.0], [0.02, 0.03, 0.05, 0.04]]
    rows = [best - gap for gap in gaps]
    clear, doubtful, middling = (stats.ttest_rel(best, row).pvalue for row in rows)
    means = against_the_best([*rows, best, [0.99, np.nan, 0.99, 0.99]])
    pairs = sorted(stats.ttest_rel(*pair).pvalue for pair in combinations([*rows, best], 2))
    holm = dict(
        zip(pairs, np.maximum.accumulate(pairs * np.arange(6, 0, -1)).clip(max=1), strict=True)
    )
    expected = [holm[p] for p in (clear, doubtful, middling)]
    assert [x.p_value for x in means[:3]] == pytest.approx(expected)
    assert [x.rivals_the_best for x in means[:2]] == [False, True]
    assert means[3].is_best and means[3].p_value is None and str(means[4]) == "failed"
    twins = against_the_best([best, rows[0], rows[0]])
    assert twins[1].p_value == twins[2].p_value == pytest.approx(3 * clear)
    assert [x.p_value for x in against_the_best([best, best, best - 0.1])] == [None, 1, None]
    assert [x.p_value for x in against_the_best([[0.5], [0.4]])] == [None, None]


def test_the_latex_marks_the_best_and_its_rivals(tmp_path, monkeypatch):
    scores = {"sh": [0.2, 0.11], "pca-rr": [0.9, 0.8], "pca-itq": [0.8, 0.85]}

    def get(self, cell):
        score = scores[cell.entrant.method.name][cell.seed]
        return {"map": score, "chance": 0, "database_codes": ""}

    monkeypatch.setattr(Cells, "fill", lambda *_: None)
    monkeypatch.setattr(Cells, "get", get)
    compare(tmp_path, list(scores))
    text = (tmp_path / "table.tex").read_text()
    assert r"SH & 0.155 $\pm$ 0.064 &" in text and r"RR & \textbf{0.850 $\pm$ 0.071} &" in text
    assert r"ITQ & 0.825 $\pm$ 0.035$^\dagger$ &" in text and "Holm" in text


def test_precision_at_recall_follows_the_ranking():
    one_by_one = np.array([[[1, 0], [0, 1], [1, 0], [0, 0], [1, 0], [0, 1], [1, 0]]], float)
    assert precision_at_recall(one_by_one, 0.5) == pytest.approx(1 / 2)
    assert precision_at_recall(one_by_one, 1.0) == pytest.approx(2 / 5)
    tied, no_hit = [[0, 2], [6, 2]], [[5, 0], [5, 0]]
    assert precision_at_recall(np.array([tied, no_hit], float), 0.75) == pytest.approx(3 / 6 / 2)


def test_another_score_needs_no_new_fit(tmp_path, monkeypatch):
    compare(tmp_path, ["pca-rr"], seeds=1)
    (path,) = (tmp_path / "cells").glob("*seed0.json")
    path.write_text(path.read_text().replace("by_recall", "other"))
    (table,) = compare(tmp_path, ["pca-rr"], seeds=1)
    assert "by_recall" not in path.read_text()
    monkeypatch.setattr("jaxhash.methods.calling.train", None)
    rows = compare(tmp_path, ["pca-rr"], seeds=1, experiments=["precision-recall"])
    assert np.mean([float(x["mean"]) for x in rows]) == pytest.approx(
        float(table["mean"]), abs=0.05
    )
    assert "resizebox" in (tmp_path / "precision-recall.tex").read_text()
    assert "error bars" not in (tmp_path / "precision-recall.md").read_text()


@pytest.mark.parametrize("order", [1, -1])
def test_a_default_that_is_given_is_not_one_that_is_left_out(tmp_path, order):
    labels, noise = np.arange(400) % 4, np.random.default_rng(0).normal(size=(400, 3))
    data = ((labels[:, None] + 1 + 0.15 * noise) * [1, 1e3, 1e-2]).astype("f4"), labels
    left_out, given = [
        float(compare(tmp_path, ["fsdh"], data, seeds=1, anchors=40, **options)[0]["mean"])
        for options in [{}, {"normalize": True}][::order]
    ][::order]
    assert left_out > given + 0.1


def test_the_default_for_one_view_is_not_that_for_several():
    one, several = (registry.settings("s2d-open", None, {}, views) for views in (1, 2))
    given = {name: one[name] for name in several if one.get(name, several[name]) != several[name]}
    keys = {GridCell(Entrant.of("s2d-open", x, views=2), 12, 0).recipe.key for x in (given, {})}
    assert given and len(keys) == 2


def test_failed_rows_are_written_and_drawn(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise NumericalError("no")

    monkeypatch.setattr(jaxhash.Trainer, "_finish", fail)
    rows = compare(tmp_path, ["fsdh", "sh"], trials=1, experiments=["precision-recall"])
    assert {(x["mean"], x["p_value"]) for x in rows} == {("", "")}
    text = (tmp_path / "precision-recall.md").read_text()
    assert "failed" in text and "untuned" in text and "deviation" not in text


QUICK = {"methods": ["pca-rr", "fsdh"], "bits": [12], "focus_bits": 12, "seeds": 2, "anchors": 40}


def test_another_metric_or_cut_off_needs_no_new_fit(data_file, tmp_path, monkeypatch):
    def table(**more):
        jaxhash.compare_methods(data_file, out=tmp_path, trials=1, progress=False, **QUICK, **more)
        return {(x["method"], x["metric"]): x["mean"] for x in records(tmp_path / "table.csv")}

    first = table()
    monkeypatch.setattr("jaxhash.experiment.task.train_grid", None)
    several = table(metrics=["map", "map@20", "ndcg@20", "recall@1", "map@R", "precision@radius2"])
    assert len(set(several.values())) == len(several) == 12 and first.items() <= several.items()
    assert r"\multicolumn{1}{c}{NDCG@20}" in (tmp_path / "table.tex").read_text()
    assert table(cutoff=20)["FSDH", "mAP@20"] == several["FSDH", "mAP@20"]
    with pytest.raises(jaxhash.InputError, match="there is no metric 'map@0'"):
        table(metrics=["map@0"])


def test_one_file_joins_the_tables_of_several_data_sets(command, data_file, tmp_path):
    (tmp_path / "paper.toml").write_text(
        "methods = ['pca-rr']\nbits = 12\nseeds = 2\ntrials = 0\n[options]\nnormalize = false\n"
        f"[datasets.'A & B']\ndata = '{data_file}'\nper_class = true\n"
        f"[datasets.C]\ndata = '{data_file}'\noptions.standardize = false\n"
        "cutoff = 9\nmethods = ['pca-rr', 'sh']\n"
    )
    command("compare", tmp_path / "paper.toml", "--out", tmp_path, "--no-progress")
    rows, text = records(tmp_path / "table.csv"), (tmp_path / "table.tex").read_text()
    assert [(x["data"], x["metric"]) for x in rows] == [("A & B", "mAP"), *[("C", "mAP@9")] * 2]
    assert rf"PCA-RR & \textbf{{{float(rows[0]['mean']):.3f}}} & " in text and "\nSH &  & " in text
    assert all(x in text for x in (r"\label{tab:a-b-c}", r"{A \& B}", "per-class split", "mAP@9"))
    assert "normalize=False, standardize=False" in text
    first, second = sorted(tmp_path.glob("[12]-*"))
    command("join", f"A & B={first}", f"C={second}", "--out", tmp_path / "again")
    assert (tmp_path / "again/table.tex").read_text() == text
    assert "own table" in command("join", first, "--out", second, fails=True)
    assert "no table.json" in command("join", tmp_path / "again", "--out", tmp_path, fails=True)


def test_sensitivity_takes_any_method_with_two_options(command, data_file, tmp_path):
    line = [*quick(data_file, tmp_path), "--experiments", "sensitivity", "--sensitivity-of"]
    command(*line, "fsdh", "--vary", "lam=0.01,1e4", "nu")
    rows = records(tmp_path / "sensitivity-fsdh-lam-nu.csv")
    assert [float(x["nu"]) for x in rows] == [1e-6, 3.2e-5, 1e-3, 0.032, 1] * 2
    assert (
        float(rows[0]["precision@30"]) > 0.7 and rows[0]["precision@30"] != rows[5]["precision@30"]
    )
    assert "name two options" in command(*line, "sh", fails=True)
    assert "does not take the option" in command(*line, "fsdh", "--vary", "lam", "x", fails=True)


def test_scores_outlive_their_deleted_codes(command, data_file, tmp_path):
    compare = [*quick(data_file, tmp_path, "pca-rr"), "--experiments", "table", "--bits", 12]
    command(*compare, 16)
    (before, _) = records(tmp_path / "table.csv")
    for codes in tmp_path.glob("cells/*.npz"):
        codes.unlink()
    command(*compare)
    assert records(tmp_path / "table.csv")[0]["mean"] == before["mean"]
