"""What float32 costs in mAP at a tiny λ, against a float64 solve for the same learned codes."""

import numpy as np

import jaxhash
from benchmarks.workload import BITS, Workload
from tests import reference


def run(workload: Workload) -> list[list[str]]:
    def score(queries: np.ndarray, database: np.ndarray) -> str:
        arrays = jaxhash.pack(queries), jaxhash.pack(database), workload.query_labels
        return f"{jaxhash.mean_average_precision(*arrays, workload.labels):.4f}"

    sides = workload.queries, workload.features
    trainer = jaxhash.Trainer(0, workload.features, workload.labels)
    rows = [["width", "λ", "ours, in float32", "float64"]]
    for width in (1, 4):
        options = {"bits": BITS, "method": "s2dhmlr", "width": width, "move_anchors": False}
        fits = {x: trainer.fit(**options, lam=x) for x in (1e-4, 1e-6)}
        anchors = fits[1e-4].model.function.kernel.anchors
        values = [reference.kernel_features(side, anchors, width) for side in sides]
        values = [side - values[1].mean(1, keepdims=True) for side in values]
        for lam, fit in fits.items():
            codes = np.asarray(jaxhash.unpack(fit.codes, BITS), float).T
            projection, intercept = reference.update_p(codes, values[1], lam)
            ours = score(*(jaxhash.project(fit.model, side) for side in sides))
            exact = score(*(side.T @ projection + intercept for side in values))
            rows.append([str(width), f"{lam:g}", ours, exact])
    return rows
