"""Finding features, labels and splits among named arrays, whatever the format."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxhash import load_dataset
from jaxhash.base.errors import InputError
from tests.readers.sample_files import FEATURES, LABELS, ONE_HOT, write_npz


def split_rows(dataset):
    return [part.tolist() for part in dataset.split]


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    "keys",
    [
        "traindata traingnd testdata testgnd",
        "I_tr L_tr I_te L_te",
        "XDatabase databaseL XTest testL",
        "train_data_cifar train_label_cifar test_data_cifar test_label_cifar",
        "x_train y_train x_test y_test",
        "Xtrain Ytrain Xtest Ytest",
        "retrieval_features retrieval_targets query_features query_targets",
    ],
)
def test_usual_keys_in_either_orientation(tmp_path, keys, turned):
    arrays = [FEATURES[:4], LABELS[:4, None], FEATURES[4:], LABELS[4:, None]]
    stored = {k: a.T if turned else a for k, a in zip(keys.split(), arrays, strict=True)}
    dataset = load_dataset(write_npz(tmp_path, **stored))
    assert_array_equal(dataset.features, FEATURES)
    assert_array_equal(dataset.labels, LABELS)
    assert split_rows(dataset) == [[0, 1, 2, 3], [4, 5], [0, 1, 2, 3]]


@pytest.mark.parametrize(
    ("database", "rows", "split"),
    [
        ([2, 3], [0, 1, 2, 3, 4, 5], [[0, 1], [4, 5], [2, 3]]),
        ([0, 1], [0, 1, 4, 5], [[0, 1], [2, 3], [0, 1]]),
    ],
)
def test_database_follows_training_rows_unless_it_repeats_them(tmp_path, database, rows, split):
    parts = {"te": [4, 5], "db": database, "tr": [0, 1]}
    arrays = {f"I_{part}": FEATURES[chosen] for part, chosen in parts.items()}
    arrays |= {f"L_{part}": LABELS[chosen] for part, chosen in parts.items()}
    dataset = load_dataset(write_npz(tmp_path, **arrays))
    assert_array_equal(dataset.features, FEATURES[rows])
    assert split_rows(dataset) == split


def test_text_view_is_pointed_out_and_can_be_picked(tmp_path):
    path = write_npz(tmp_path, IAll=FEATURES, YAll=ONE_HOT[::-1], LAll=ONE_HOT)
    dataset = load_dataset(path)
    assert_array_equal(dataset.labels, ONE_HOT)
    assert 'a second view is in YAll: pick it with features="YAll"' in dataset.notes
    assert_array_equal(load_dataset(path, features="Y").features, ONE_HOT[::-1])
    assert load_dataset(write_npz(tmp_path, IAll=FEATURES, YAll=ONE_HOT)).labels is None


def test_ambiguous_keys_list_the_candidates(tmp_path):
    path = write_npz(tmp_path, gist=FEATURES, cnn=2 * FEATURES, labels=LABELS)
    with pytest.raises(
        InputError, match=r"data.npz: .*gist \(6 x 3\), cnn \(6 x 3\).*with features"
    ):
        load_dataset(path)
    assert_array_equal(load_dataset(path, features="cnn").features, 2 * FEATURES)


def test_file_of_the_features_command(tmp_path, capsys):
    path = write_npz(
        tmp_path,
        features=FEATURES.astype(np.float16),
        labels=LABELS - 1,
        classes=["a", "b", "c"],
        ids=[f"{row}.jpg" for row in range(6)],
        train_index=[1, 2],
        query_index=[0],
        database_index=[1, 2, 3, 4, 5],
        image_root="images",
    )
    dataset = load_dataset(path)
    assert dataset.features.dtype == np.float16
    assert dataset.classes == ("a", "b", "c")
    assert dataset.ids[5] == "5.jpg"
    assert split_rows(dataset) == [[1, 2], [0], [1, 2, 3, 4, 5]]
    assert not any("not used" in note for note in dataset.notes)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    "indices",
    [
        {"trainIdx": [1.0, 2, 3, 4], "testIdx": [5.0, 6]},
        {"train_mask": np.arange(6) < 4, "test_mask": np.arange(6) >= 4},
        {"query_index": [4, 5]},
        {"query_index": [4, 5], "database_index": np.arange(6)},
    ],
)
def test_index_arrays(tmp_path, indices):
    dataset = load_dataset(write_npz(tmp_path, X=FEATURES, Y=LABELS, **indices))
    assert split_rows(dataset) == [[0, 1, 2, 3], [4, 5], [0, 1, 2, 3]]


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (np.array([[3.0], [7], [3], [9], [7], [3]]), np.array([3, 7, 3, 9, 7, 3])),
        (np.array([b" a", b"b ", b"a"] * 2), np.array(["a", "b", "a"] * 2)),
        (2.0 * ONE_HOT - 1, ONE_HOT),
        (ONE_HOT.T.astype(bool), ONE_HOT),
    ],
)
def test_label_forms(tmp_path, stored, expected):
    labels = load_dataset(write_npz(tmp_path, X=FEATURES, Y=stored)).labels
    assert_array_equal(labels, expected, strict=True)


def test_rows_without_a_label_are_kept_and_counted(tmp_path):
    dataset = load_dataset(write_npz(tmp_path, X=FEATURES, Y=[5, np.nan, 2, 5, np.nan, 2]))
    assert dataset.labels.tolist() == [[0, 1], [0, 0], [1, 0]] * 2
    assert dataset.classes == ("2", "5")
    assert "2 rows have no label" in dataset.notes


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"X": FEATURES, "Y": LABELS[:5]}, r"X \(6 x 3\), Y \(5\) do not agree"),
        ({"X": FEATURES, "Y": LABELS / 2}, "Y cannot be used, since .* row 0 has 0.5"),
        ({"X": FEATURES, "Y": FEATURES}, "must hold 0/1"),
        ({"X": FEATURES * 1j}, "not real numbers"),
        ({"X": FEATURES[:0]}, "is empty"),
        ({"X": FEATURES.astype(object)}, "unsafe to unpickle"),
        ({"X": FEATURES, "Y": LABELS.astype(object)}, "unsafe to unpickle"),
        ({"X": FEATURES, "query_index": [9]}, "there are 6 rows"),
        ({"x_train": FEATURES, "y_train": LABELS, "x_test": FEATURES}, "x_test has no labels"),
        ({"labels": LABELS}, "found no features"),
        ({}, "holds no arrays"),
    ],
)
def test_unusable_arrays(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        load_dataset(write_npz(tmp_path, **arrays))
