import copy
import pickle

import pytest

import jaxhash
from jaxhash.base.errors import InputError, Keyword, Message, message
from jaxhash.cli._flags import with_flags
from tests.support import blobs, small

SAID = message("{!r} has {:,} rows: set {train_size} or {refine:False}", "a --b {c}", 1200)


def test_python_reads_keywords_and_a_command_reads_flags():
    assert SAID == "'a --b {c}' has 1,200 rows: set train_size or refine=False"
    assert with_flags(SAID) == "'a --b {c}' has 1,200 rows: set --train-size or --no-refine"


@pytest.mark.parametrize(
    "carry",
    [
        lambda said: "" + said + "",
        lambda said: message("{}", InputError(said)),
        lambda said: pickle.loads(pickle.dumps(InputError(said))),
        UserWarning,
        copy.deepcopy,
    ],
)
def test_the_names_survive(carry):
    assert with_flags(carry(SAID)) == with_flags(SAID)


def test_a_caller_can_rename_an_argument():
    said = Message("pass ", Keyword("labels", "none")).renamed({"labels": "query_labels"})
    assert (said, with_flags(said)) == ('pass query_labels="none"', "pass --query-labels none")


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(UserWarning, match="no paper preset") as caught:
        jaxhash.fit(0, blobs()[0], **small("pca-rr", preset="paper"))
    assert [warning.filename for warning in caught] == [__file__]
