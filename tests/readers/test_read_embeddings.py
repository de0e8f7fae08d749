"""Numbers as accountants write them, and the files in which embeddings are passed around."""

import bz2
import gzip
import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import save_file
from scipy.io import savemat
from sklearn.datasets import dump_svmlight_file

import jaxhash
from jaxhash import InputError, load_dataset

X = np.arange(1, 73, dtype="f4").reshape(12, 6) % 7 / 4
Y = np.arange(12) % 3


def table(tmp_path, cells):
    rows = [f'{row}.25,"{cells[row % len(cells)]}",{"ab"[row % 2]}' for row in range(12)]
    (tmp_path / "t.csv").write_text("\n".join(["width,amount,label", *rows]), "utf-8")
    return tmp_path / "t.csv"


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        *(
            (cell, -1.5)
            for cell in ("(1.5)", "1.5-", "–1.5", "($1.50)", "-€1.5", "1.5 €-", "(150%)")
        ),
        ("(1,234.5)", -1234.5),
        ("$1,234.50", 1234.5),
        ("12.5 %", 0.125),
    ],
)
@pytest.mark.parametrize("others", [[], ["0.5"]])
def test_a_decorated_number_is_read(tmp_path, cell, value, others):
    assert load_dataset(table(tmp_path, [cell, cell, *others])).features[0].tolist() == [
        0.25,
        value,
    ]


@pytest.mark.parametrize("form", ["{} kg", "<{}.5", "{}.5mm", "{}k", "USD {}.50", "{}.5 CR"])
def test_a_quantity_is_refused_with_its_cell(tmp_path, form):
    with pytest.raises(InputError, match=f"line 2, column amount: '{form.format(1)}'"):
        load_dataset(table(tmp_path, [form.format(row) for row in range(1, 13)]))


def svmlight(path, labels=Y, **options):
    with (gzip.open if path.suffix == ".gz" else open)(path, "wb") as file:
        dump_svmlight_file(X, labels, file, **options)


def shards(write):
    def to_folder(path):
        path.mkdir()
        (path / "_SUCCESS").touch()
        for number, rows in zip((2, 9, 10), np.split(np.arange(12), [2, 7]), strict=True):
            write(path, number, rows)

    return to_folder


def frame(rows):
    return pd.DataFrame({"embedding": list(X[rows]), "label": Y[rows]})


@pytest.mark.parametrize(
    ("name", "write", "labelled"),
    [
        ("b.npy", lambda path: jnp.save(path, jnp.asarray(X, jnp.bfloat16)), False),
        ("b.npz", lambda path: jnp.savez(path, X=jnp.asarray(X, jnp.bfloat16), y=Y), True),
        ("s.safetensors", lambda path: save_file({"embeddings": X, "labels": Y}, path), True),
        ("b.safetensors", lambda path: save_file({"e": X.astype(jnp.bfloat16)}, path), False),
        (
            "v.fbin",
            lambda path: path.write_bytes(np.uint32(X.shape).tobytes() + X.tobytes()),
            False,
        ),
        ("d.svm", svmlight, True),
        ("train.gz", lambda path: svmlight(path, zero_based=False, comment="x"), True),
        ("a", shards(lambda path, n, rows: np.save(path / f"part_{n}", X[rows])), False),
        ("b", shards(lambda path, n, rows: frame(rows).to_parquet(path / f"t-{n}.parquet")), True),
        (
            "c",
            shards(
                lambda path, n, rows: [
                    np.save(path / f"{x}_{n}", y[rows]) for x, y in (("emb", X), ("labels", Y))
                ]
            ),
            True,
        ),
    ],
)
def test_each_format_gives_the_same_data(tmp_path, name, write, labelled):
    write(tmp_path / name)
    data = load_dataset(tmp_path / name)
    np.testing.assert_array_equal(data.features, X)
    np.testing.assert_array_equal(data.labels, Y if labelled else None)


def test_svmlight_rows_with_several_labels(tmp_path):
    labels = np.eye(3, dtype=int)[Y] | np.eye(3, dtype=int)[Y // 2]
    svmlight(tmp_path / "d.txt", labels, multilabel=True)
    np.testing.assert_array_equal(load_dataset(tmp_path / "d.txt").labels, labels)


def test_shards_that_list_other_classes_are_matched_by_name(tmp_path):
    for number, cells in enumerate([["b;c", "c"], ["a;c", "a"]]):
        (tmp_path / f"{number}.csv").write_text(
            "".join(["f,g,label\n", *(f"0.5,1.5,{x}\n" for x in cells)])
        )
    data = load_dataset(tmp_path)
    assert (data.classes, data.labels.tolist()) == (
        tuple("abc"),
        [[0, 1, 1], [0, 0, 1], [1, 0, 1], [1, 0, 0]],
    )


@pytest.mark.parametrize(
    ("other", "rows", "cause"),
    [("part_2", X[:, :3], "same columns"), ("test_1", X, "several series")],
)
def test_files_that_do_not_belong_together_are_refused(tmp_path, other, rows, cause):
    np.save(tmp_path / "part_1", X), np.save(tmp_path / other, rows)
    with pytest.raises(InputError, match=cause):
        load_dataset(tmp_path)


@pytest.mark.parametrize("name", ["d.fbin", "d.safetensors", "d.svm"])
def test_a_damaged_file_is_an_input_error(tmp_path, name):
    (tmp_path / name).write_bytes(b"1 2:x\xff" * 5)
    with pytest.raises(InputError, match=name):
        load_dataset(tmp_path / name)


UUID, HASHES = "c0ffee12-3456-4789-abcd-0123456789ab", ["9f" * 16, "0a" * 16]


@pytest.mark.parametrize(
    ("names", "outcome"),
    [
        ("e5_emb_0 e5_emb_1 e5_labels_0 e5_labels_1", 2),
        ("L6_1 L6_2 labels1 labels2", 2),
        ("emb_0 emb_1000 emb_2000", 3),
        ("rank0_0 rank0_1 rank1_0", 3),
        (f"{HASHES[0]}-0 {HASHES[1]}-0", 2),
        (f"train-00000-of-00002-{HASHES[0][:16]} train-00001-of-00002-{HASHES[1][:16]}", 2),
        (f"part-00000-{UUID}-c000.snappy part-00003-{UUID}-c000.snappy _SUCCESS", 2),
        (f"part-00000-{UUID}-c000.snappy part-00003-{UUID}-c000.snappy", "one whole series"),
        ("resnet18 resnet34", "one whole series"),
        ("resnet18_0 resnet18_1 resnet34_0 resnet34_1", "one whole series"),
        ("emb_2 emb_3", "one whole series"),
        ("emb_0 emb_1 emb_3", "one whole series"),
        ("rank0_0 rank0_2 rank1_0", "one whole series"),
        ("train-00000-of-00002", "promise 2 shards"),
        ("emb_0 emb_1 labels_1 labels_2", "same numbers"),
        ("emb_0 emb_1 labels_0", "same numbers"),
    ],
)
def test_a_folder_is_joined_only_if_it_is_one_whole_series(tmp_path, names, outcome):
    for name in names.split():
        with (tmp_path / (name if name == "_SUCCESS" else f"{name}.npy")).open("wb") as file:
            np.save(file, Y if "labels" in name else X)
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            load_dataset(tmp_path)
    else:
        data = load_dataset(tmp_path)
        assert len(data.features) == 12 * outcome and (data.labels is None) != ("labels" in names)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_an_empty_partition_is_passed_over(tmp_path, suffix):
    frame = pd.DataFrame(X).add_prefix("f").assign(label=Y)
    for number, part in enumerate([frame[:0], frame[:5], frame[:0], frame[5:]]):
        getattr(part, f"to_{suffix}")(tmp_path / f"part.{number}.{suffix}", index=False)
    np.testing.assert_array_equal(load_dataset(tmp_path).features, X)


@pytest.mark.parametrize("zero_based", [False, True])
def test_svmlight_queries_are_numbered_as_the_training_file_was(tmp_path, zero_based):
    def through_a_file(rows):
        dump_svmlight_file(rows, Y[: len(rows)], str(tmp_path / "d.svm"), zero_based=zero_based)
        return load_dataset(tmp_path / "d.svm")

    jaxhash.save(jaxhash.fit(0, through_a_file(X), bits=4, method="pca-rr"), tmp_path / "m")
    model, queries = jaxhash.load(tmp_path / "m"), X[:3] * [0, 1, 1, 1, 1, 0]
    expected = jaxhash.project(model, queries)
    np.testing.assert_allclose(jaxhash.project(model, through_a_file(queries)), expected, atol=1e-5)
    with pytest.warns(UserWarning, match=f"never used the feature numbers {7 - zero_based}"):
        longer = jaxhash.project(model, through_a_file(np.c_[queries, np.ones(3)]))
    np.testing.assert_allclose(longer, expected, atol=1e-5)


def test_long_svmlight_labels_stay_distinct_in_a_bzip2_file(tmp_path):
    (tmp_path / "d.bz2").write_bytes(bz2.compress(b"12345678,12345679 1:1\n12345679 2:1\n"))
    assert load_dataset(tmp_path / "d.bz2").classes == ("12345678", "12345679")


def test_a_tensor_of_an_unknown_type_matters_only_if_it_is_read(tmp_path):
    header = {
        "features": {"dtype": "F32", "shape": [12, 6], "data_offsets": [0, 288]},
        "small": {"dtype": "F8_E4M3", "shape": [2, 2], "data_offsets": [288, 292]},
    }
    text, path = json.dumps(header).encode(), tmp_path / "d.safetensors"
    path.write_bytes(len(text).to_bytes(8, "little") + text + X.tobytes() + bytes(4))
    np.testing.assert_array_equal(load_dataset(path).features, X)
    with pytest.raises(InputError, match="small has the type F8_E4M3"):
        load_dataset(path, features="small")


def test_the_files_of_billion_scale_benchmarks(tmp_path):
    for promised in (12, 10**9):
        path = tmp_path / "base.1B.fbin.crop_nb_12"
        path.write_bytes(np.uint32([promised, 6]).tobytes() + X.tobytes())
        np.testing.assert_array_equal(load_dataset(path).features, X)
    (tmp_path / "gt.ibin").write_bytes(np.uint32([12, 6]).tobytes() + 2 * X.tobytes())
    with pytest.raises(InputError, match="ground truth"):
        load_dataset(tmp_path / "gt.ibin")


def test_a_list_of_class_names_is_not_taken_for_the_labels(tmp_path):
    names = np.array([["a"], ["b"], ["c"]], object)
    savemat(tmp_path / "d.mat", {"X": X, "y": Y[:, None] + 1.0, "class_meaning": names})
    assert load_dataset(tmp_path / "d.mat").labels.tolist() == (Y + 1).tolist()


def test_text_that_is_left_out_of_the_features_is_warned_of(tmp_path):
    path, texts = tmp_path / "t.csv", [f"a red shirt of size {x}" for x in range(12)]
    frame = pd.DataFrame({"about": texts, "price": X[:, 0], "tenant": Y, "label": Y[::-1]})
    frame.to_csv(path, index=False)
    assert "embed it first" in " ".join(load_dataset(path).notes)
    assert "embed it" not in " ".join(load_dataset(path, features="price,tenant").notes)
    frame[["about", "label"]].to_csv(path, index=False)
    with pytest.raises(InputError, match="embed it first"):
        load_dataset(path)


def test_a_split_column_goes_on_across_shards(tmp_path):
    for number, parts in enumerate([["train"] * 3, ["train", "val", "test"], ["test"] * 2]):
        rows = [f"{row}.5,{number}.25,{'ab'[row % 2]},{x}" for row, x in enumerate(parts)]
        (tmp_path / f"part-{number}.csv").write_text("\n".join(["f,g,label,split", *rows]))
    split = [rows.tolist() for rows in load_dataset(tmp_path).split]
    assert split == [[0, 1, 2, 3], [5, 6, 7], [0, 1, 2, 3]]
    (tmp_path / "part-3.csv").write_text("f,g,label\n0.5,1.5,a\n2.5,1.5,b\n")
    with pytest.raises(InputError, match="only some of its files have a split"):
        load_dataset(tmp_path)


def test_shards_of_image_features_keep_their_folders_and_their_network(tmp_path):
    def write(number, folder, size):
        facts = {"network": "n", "image_size": size, "network_sha256": "0", "image_root": folder}
        np.savez(tmp_path / f"{number}.npz", features=X[:2], ids=["1.png", "2.png"], **facts)

    write(0, "/photos/old", "64")
    write(1, "/photos/new", "64")
    data = load_dataset(tmp_path)
    assert (data.image_root, *data.ids[1:3]) == ("/photos", "old/2.png", "new/1.png")
    write(1, "/photos/old", "160")
    with pytest.raises(InputError, match="different networks or image sizes"):
        load_dataset(tmp_path)


def test_an_exact_key_of_safetensors_reads_that_array_alone(tmp_path):
    signs = {
        key: np.sign(X[:rows] - 0.6) for key, rows in {"I_tr": 5, "I_db": 7, "I_te": 3}.items()
    }
    save_file(signs, tmp_path / "c.safetensors")
    assert len(jaxhash.read_codes(tmp_path / "c.safetensors", key="I_tr").codes) == 5


def test_a_marker_holds_for_a_view_in_another_file(tmp_path, command):
    for name in "ab":
        np.savez(tmp_path / f"{name}.npz", features=X, labels=np.arange(12) % 4 - 1)
    views = ["--data", tmp_path / "a.npz", "--views", tmp_path / "a.npz", tmp_path / "b.npz"]
    given = ["--unlabelled", -1, "--method", "mfh", "--bits", 4, "--out", tmp_path / "m.npz"]
    assert "m-b.npz" in command("fit", *views, *given)
