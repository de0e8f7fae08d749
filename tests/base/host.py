"""One of the two hosts of `test_devices`. Their rows differ in number and in classes."""

import sys

import jax
import numpy as np

import jaxhash
from jaxhash.methods import refinement
from tests.support import BY_BALANCE, blobs, small


def main(port, number, folder):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, number, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    mesh = jax.make_mesh((jax.device_count(),), ("data",))
    features, labels = blobs()
    mine = np.split(np.argsort(labels, kind="stable"), [120])[number]
    trainer = jaxhash.Trainer(0, features[mine], labels[mine], mesh=mesh)
    model = trainer.fit(**BY_BALANCE).model
    assert np.mean(trainer.encode(model) == jaxhash.encode(model, features[mine])) > 0.99
    jaxhash.save(model, f"{folder}/model{number}.npz")
    if number:  # as if this host's arithmetic differed
        step = refinement.step
        refinement.step = lambda *x: step(*x[:4], -x[4], *x[5:])  # with other noise
    hard = np.hstack([features[mine], np.random.default_rng(number).normal(0, 9, (len(mine), 5))])
    # A start that is easy to beat.
    options = small("s2d-refine", refinement="descent", anchors=8, standardize=False)
    refined = jaxhash.Trainer(0, hard, labels[mine], mesh=mesh).fit(**options)
    assert refined.history["kept"]
    jaxhash.save(refined.model, f"{folder}/refined{number}.npz")
    codes = jaxhash.encode(model, features[:20]), jaxhash.encode(model, features[mine], mesh=mesh)
    arrays = *codes, labels[:20], labels[mine]
    scores = [
        jaxhash.mean_average_precision(*arrays, ties=x, mesh=mesh) for x in ("expected", "index")
    ]
    np.savez(
        f"{folder}/{number}.npz", neighbours=jaxhash.search(*codes, 100, mesh=mesh), scores=scores
    )


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
