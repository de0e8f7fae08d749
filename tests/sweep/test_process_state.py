"""A study can be pickled, and leaves the process's warning filters and logging as they were."""

import logging
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest

import jaxhash
from tests.conftest import PASSWORD

QUICK = {"bits": 8, "trials": 1, "method": "pca-rr", "progress": False}


def check_pickle(result):
    """Gives the pickle, after one more trial in the study that it holds."""
    copy = pickle.loads(stored := pickle.dumps(result))
    assert copy.scores == result.scores
    study = pickle.loads(pickle.dumps(copy.study))
    assert (study.best_value, study.user_attrs) == (
        result.study.best_value,
        result.study.user_attrs,
    )
    study.optimize(lambda trial: 2.0, n_trials=1)
    assert study.best_value == 2
    return stored


@pytest.mark.parametrize("storage", [None, "sqlite:///{}/study.db"])
@pytest.mark.slow
def test_an_unpickled_study_shares_its_file(data_file, tmp_path, storage):
    storage = storage and storage.format(tmp_path)
    result = jaxhash.tune(data_file, out=tmp_path, storage=storage, **QUICK)
    check_pickle(result)
    assert len(result.study.trials) == 2


@pytest.mark.slow
def test_a_study_on_a_server_is_pickled_as_a_copy_without_the_password(data_file, server):
    result = jaxhash.tune(data_file, storage=server, name="pickled", **QUICK)
    assert PASSWORD in server
    assert PASSWORD.encode() not in check_pickle(result)
    assert len(result.study.trials) == 1


def test_calls_restore_the_filters_and_optunas_level(data_file, tmp_path, caplog):
    tune, compare = jaxhash.tune, jaxhash.compare_methods  # other packages' imports add filters
    caplog.set_level(logging.NOTSET, "optuna")
    before = list(warnings.filters)
    tune(data_file, **QUICK)
    compare(data_file, out=tmp_path, methods=["pca-rr"], bits=[8], seeds=1, progress=False)
    assert warnings.filters == before
    assert logging.getLogger("optuna").level == logging.NOTSET


def test_a_copy_of_the_labels_is_refused(data_file):
    data = jaxhash.load_dataset(data_file)
    with pytest.raises(jaxhash.InputError, match="a copy of the labels"):
        jaxhash.tune(np.c_[data.features, data.labels], data.labels, **QUICK)


@pytest.mark.parametrize("notebook", ["", "sys.modules['ipykernel'] = sys;"])
def test_importing_the_sweep_adds_no_filter(notebook):
    code = "x = list(warnings.filters); import jaxhash.sweep; assert warnings.filters == x"
    code = f"import sys, warnings, jaxhash; {notebook}{code}"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=60)
