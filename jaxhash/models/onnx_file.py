"""A model's encoder as one ONNX file, converted from the very functions that JAX runs."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxhash.base.arrays import pack_signs
from jaxhash.base.errors import InputError, require
from jaxhash.base.files import replacing
from jaxhash.methods import registry
from jaxhash.methods.functions import Scaled
from jaxhash.models.embedding import embed
from jaxhash.models.model import Geometry, Model, project

_OPSET = 21  # which ONNX Runtime reads from release 1.18 on
_PROBES = 64  # rows on which the file is compared with the model
_TOLERANCE = 0.002


def write_onnx(model: Model, path: Path) -> None:
    if not isinstance(model.function, (*registry.FUNCTIONS, Scaled)):
        raise InputError("a network of images cannot be exported: only a model of features can")
    converter, runtime = require("jax2onnx", "onnx"), require("onnxruntime", "onnx")
    # Packing is a product with each bit's value in its byte, since the converter cannot pad rows.
    places = pack_signs(2 * np.eye(model.bits) - 1).astype(np.float32)

    def encoder(features: Array) -> tuple[Any, Any]:
        ones = (project(model, features) >= 0).astype(np.float32)
        return (ones @ places).astype(np.uint8), embed(model, features)

    geometry = Geometry.of(model)
    noise = np.random.default_rng(0).standard_normal((_PROBES, model.dimensions), np.float32)
    rows = geometry.unscaled(geometry.centre + noise / model.dimensions**0.5).astype(np.float32)
    expected = embed(model, rows)
    names = {"input_names": ["features"], "output_names": ["codes", "vectors"]}
    try:
        with jax.disable_jit():  # or JAX would keep programs that the converter has altered
            proto = converter.to_onnx(encoder, [("rows", model.dimensions)], opset=_OPSET, **names)
        facts = {"method": model.method, "bits": model.bits, "columns": model.feature_names}
        for key, value in facts.items():
            proto.metadata_props.add(key=key, value=json.dumps(value))
        content = proto.SerializeToString()
        _, vectors = runtime.InferenceSession(content).run(None, {"features": rows})
        if not np.allclose(vectors, expected, rtol=0, atol=_TOLERANCE):
            raise ValueError("the result gives other values than the model does")
    except Exception as error:  # of many kinds, from the converter and the runtime
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"jax2onnx cannot convert the hash function of {model.method} ({cause}): "
            "write it with plainer operations, or serve it with jax.export"
        ) from error
    with replacing(path) as file:
        file.write(content)
