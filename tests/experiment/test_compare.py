import csv
import re

import numpy as np
import pytest

import jaxhash
from jaxhash.cli import main
from jaxhash.data.labels import as_labels
from jaxhash.data.splits import make_split
from jaxhash.experiment.comparison.grids import Cells
from jaxhash.experiment.protocol import Protocol
from jaxhash.sweep.config import ProtocolSettings
from tests.support import blobs, small
from tests.sweep.support import trials_in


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
    fill, filled = Cells.fill, []

    def interrupted_once(self, cell, task):
        filled.append(cell.name)
        if len(filled) == 2:
            raise KeyboardInterrupt
        fill(self, cell, task)

    monkeypatch.setattr(Cells, "fill", interrupted_once)
    assert main(list(map(str, quick(data_file, tmp_path)))) == 130
    command(*quick(data_file, tmp_path))
    assert len(filled) == 4 and filled[1] == filled[2]  # two seeds, a timing, and one again
    assert "cutoff" in command(*quick(data_file, tmp_path), "--cutoff", 5, fails=True)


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


@pytest.mark.slow
def test_the_other_experiments(command, data_file, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxhash.experiment.comparison.grids._MOST_RUNS", 1)
    printed = command(
        *quick(data_file, tmp_path), "--experiments", "sensitivity", "runs", "ablation"
    )
    for other in ("beta", "lam"):
        trials = trials_in(tmp_path, f"alpha-{other}-12bits-2seeds")
        scores = {(x.params["alpha"], x.params[other]): x.value for x in trials}
        rows = records(tmp_path / f"sensitivity-{other}.csv")
        assert len(trials) == len(scores) == 35
        assert max(scores.values()) > 0.7 and len(set(scores.values())) > 1
        assert scores == {
            (float(x["alpha"]), float(x[other])): float(x["precision@30"]) for x in rows
        }
    assert [row["T"] for row in records(tmp_path / "runs.csv")] == ["1", "1"]
    assert len(records(tmp_path / "ablation.csv")) == 9 and "failed" not in printed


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
        jaxhash.compare_methods(data_file, out=tmp_path, cutoff=5)


@pytest.mark.parametrize("content", ["", "[1]", "3"])
def test_a_damaged_file_is_named(command, data_file, tmp_path, content):
    (tmp_path / "protocol.json").write_text(content)
    assert "protocol.json is damaged" in command(*quick(data_file, tmp_path), fails=True)
