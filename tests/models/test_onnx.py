"""A model's encoder, exported for ONNX Runtime and by `jax.export`."""

import json
import subprocess
import sys
from typing import NamedTuple

import jax
import numpy as np
import onnxruntime
import pandas as pd
import pytest

import jaxhash
from tests.support import ROOT, blobs, small

FEATURES, LABELS = blobs()
NEW = blobs(1100, seed=1)[0]  # more than a block


def check(model, run):
    for rows in (NEW, NEW[:1]):
        codes, vectors = run(rows)
        assert codes.dtype == np.uint8 and codes.shape == (len(rows), 2)
        assert np.unpackbits(codes ^ jaxhash.encode(model, rows)).mean() <= 0.001
        np.testing.assert_allclose(vectors, jaxhash.embed(model, rows), atol=0.002)


def runner(path):
    session = onnxruntime.InferenceSession(path)
    return lambda rows: session.run(["codes", "vectors"], {"features": rows})


@pytest.mark.parametrize("normalize", [True, False])
def test_jax_export_takes_any_number_of_rows(normalize):
    model = jaxhash.fit(0, FEATURES, LABELS, **small("s2d-boost", normalize=normalize))
    encoder = jax.jit(lambda rows: (jaxhash.encode(model, rows), jaxhash.embed(model, rows)))
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 10"), np.float32)
    check(model, jax.export.export(encoder)(shape).call)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        small("s2d-boost"),
        small("s2d-boost", standardize=True, normalize=False),
        small("s2d-refine", refinement="soft"),
        *map(small, ["pca-itq", "sh", "classifier", "csq"]),
    ],
    ids=lambda options: options["method"],
)
def test_every_kind_of_function_runs_in_onnx_runtime(options, tmp_path):
    model = jaxhash.fit(0, FEATURES, LABELS, **options)
    (path,) = jaxhash.export(model, tmp_path / "encoder.onnx", to="onnx")
    check(model, runner(path))
    np.testing.assert_allclose(  # the converter has left JAX as it was
        jax.jit(jaxhash.project)(model, NEW), jaxhash.project(model, NEW), atol=1e-3
    )


@pytest.mark.slow
def test_the_command_takes_a_model_or_a_collection_and_names_the_columns(command, tmp_path):
    frame = pd.DataFrame(FEATURES).add_prefix("größe ")
    model, out = jaxhash.fit(0, frame, **small("pca-rr")), tmp_path / "encoder.onnx"
    jaxhash.save(model, tmp_path / "model.npz")
    jaxhash.Collection(model).save(tmp_path / "items")
    for name in ("model.npz", "items"):
        command("export", tmp_path / name, "--to", "onnx", "--out", out)
        check(model, runner(out))
    facts = onnxruntime.InferenceSession(out).get_modelmeta().custom_metadata_map
    assert json.loads(facts["columns"]) == [*frame.columns]
    error = command("export", tmp_path / "model.npz", "--to", "faiss", "--out", out, fails=True)
    assert "--to onnx" in error


class Wave(NamedTuple):
    weights: jax.Array

    def __call__(self, rows):
        return jax.numpy.sin(rows @ self.weights)


class Opaque(Wave):
    def __call__(self, rows):
        values = rows @ self.weights
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(values.shape, values.dtype), values)


@pytest.mark.slow
def test_a_users_function_is_converted_or_clearly_refused(tmp_path):
    def fitted(kind):
        @jaxhash.define_method(supervised=False)
        def mine(key, features, labels, bits):
            return kind(jax.random.normal(key, (10, bits)))

        return jaxhash.fit(0, FEATURES, bits=12, method=mine)

    model = fitted(Wave)
    check(model, runner(*jaxhash.export(model, tmp_path / "a.onnx", to="onnx")))
    with pytest.raises(jaxhash.InputError, match="cannot convert the hash function of mine"):
        jaxhash.export(fitted(Opaque), tmp_path / "b.onnx", to="onnx")
    assert not (tmp_path / "b.onnx").exists()


@pytest.mark.slow
def test_the_manuals_example_runs_without_jax(tmp_path):
    model = jaxhash.fit(0, FEATURES, LABELS, **small("s2d-boost"))
    jaxhash.export(model, tmp_path / "encoder.onnx", to="onnx")
    np.save(tmp_path / "rows.npy", NEW)
    section = (ROOT / "docs/stores.md").read_text("utf-8").split("## Encoding without JAX")[1]
    example = section.split("```python\n")[1].split("```")[0]
    before = "import sys, numpy; sys.modules['jax'] = None; rows = numpy.load('rows.npy')"
    script = f"{before}\n{example}\nnumpy.savez('out.npz', codes, vectors)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    with np.load(tmp_path / "out.npz") as results:
        check(model, lambda rows: [array[: len(rows)] for array in results.values()])
