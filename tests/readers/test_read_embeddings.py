"""Numbers as accountants write them, and the files in which embeddings are passed around."""

import gzip

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import save_file
from sklearn.datasets import dump_svmlight_file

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
