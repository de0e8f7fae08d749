"""Errors and notes keep the arguments that they name, so that each caller can spell its own."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from jaxhash import InputError, load_dataset, read_codes
from jaxhash.base.errors import Caution, Keyword, Message, NoEffectError
from jaxhash.base.memory import LIMIT_VARIABLE
from jaxhash.readers.load import load_views
from tests.readers.sample_files import FEATURES, LABELS, write_hdf5, write_npz


def keywords(said):
    return [part for part in Message(said).parts if isinstance(part, Keyword)]


def test_a_codes_error_names_its_own_argument_and_leaves_the_files_name_alone(tmp_path):
    path = tmp_path / "my --features file.npz"
    np.savez(path, a=np.eye(4), b=np.eye(4))
    with pytest.raises(InputError, match="my --features file") as caught:
        read_codes(path)
    assert keywords(caught.value) == [Keyword("key"), Keyword("key", "a")]


def test_an_unused_option_has_an_error_of_its_own(tmp_path):
    with pytest.raises(NoEffectError) as caught:
        load_dataset(write_npz(tmp_path, X=FEATURES), decimal=",")
    assert keywords(caught.value) == [Keyword("decimal")]


def test_the_workers_errors_keep_their_arguments(tmp_path, monkeypatch):
    path = write_hdf5(tmp_path, X=np.zeros((1000, 1000)))
    with monkeypatch.context() as patch:  # only the worker is short of memory
        patch.setenv(LIMIT_VARIABLE, "0.001")
        patch.setattr("jaxhash.readers.entry.check_fits", lambda *_: None)
        with pytest.raises(InputError, match=r"X \(1,000 x 1,000\) needs") as caught:
            load_dataset(path)
    assert keywords(caught.value) == [Keyword("labels", "FILE")]


def test_the_worker_does_not_import_jax():
    modules = ", ".join(f"jaxhash.readers.{name}" for name in ("worker", "matlab", "hdf5"))
    code = f"import sys, {modules}; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_notes_keep_their_kind_and_arguments_in_a_pickle():
    data = replace(load_dataset("digits"), notes=(Caution("pass ", Keyword("unlabelled", -1)),))
    (warning,) = (x for x in pickle.loads(pickle.dumps(data)).notes if isinstance(x, Caution))
    assert keywords(warning) == [Keyword("unlabelled", -1)]


def test_views_share_notes_by_their_kind_and_not_their_words(tmp_path):
    path = write_npz(tmp_path, I=FEATURES, T=FEATURES, features_label=LABELS, other=LABELS)
    notes = load_views(str(path), ["a=I", "b=T"], labels=None).notes
    assert [x for x in notes if " from " in x and "classes" not in x] == [
        "a: features from I (6 x 3)",
        "labels from features_label (6)",
        "b: features from T (6 x 3)",
    ]
    assert not any("other" in note or "second view" in note for note in notes)
