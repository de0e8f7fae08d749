"""Each stage's arithmetic rate, as a share of the rate of a large matrix product."""

from functools import partial

import jax
import jax.numpy as jnp

import jaxhash
from benchmarks.timing import MATMUL_FLOPS, measure
from benchmarks.workload import BITS, Workload
from jaxhash.methods import refinement, s2dhmlr
from jaxhash.methods.descent import BATCH
from jaxhash.solvers import kernel
from jaxhash.solvers.ridge import diagonalise, find_shrinkage, shrunk_gram

_STEPS = 1000


def run(workload: Workload) -> list[list[str]]:
    features = jnp.asarray(workload.features)
    kernel_map, values = kernel.centre(
        kernel.init(features[:: len(features) // 1000][:1000]), features
    )
    labels = jnp.unique(workload.labels)[None] == workload.labels[:, None]
    problem, hyper = s2dhmlr.prepare(values, labels), s2dhmlr.Hyperparameters()
    state, _ = s2dhmlr.run(jax.random.key(0), problem, hyper, BITS)
    shrinkage = find_shrinkage(values[::59])
    gram = shrunk_gram(shrinkage, values)
    (n, d), m = features.shape, values.shape[1]
    key, descent = jax.random.key(0), refinement.Hyperparameters()
    order = jax.random.permutation(key, n)
    held_out, train = (
        refinement.Rows(features[rows], labels[rows].astype("f4"))
        for rows in jnp.split(order, [2000])
    )
    stages = {  # with the operations that each needs at the least
        "kernel map": (partial(kernel.apply, kernel_map, features), 2 * n * d * m),
        "Gram matrix": (partial(shrunk_gram, shrinkage, values), n * m * m),
        "its eigendecomposition": (partial(diagonalise, shrinkage, gram), 4 * m**3),
        "H update": (partial(s2dhmlr.update_codes, problem, state, hyper), 6 * n * BITS**2),
        "P update": (
            partial(s2dhmlr.update_projection, problem, state.codes, hyper),
            2 * n * m * BITS,
        ),
        "refinement": (
            partial(refinement.run, key, workload.model.function, train, held_out, descent, _STEPS),
            _STEPS * BATCH * m * (4 * d + 6 * BITS),
        ),
        "encode": (
            partial(jaxhash.encode, workload.model, workload.features),
            2 * n * m * (d + BITS),
        ),
    }
    rows = [["stage", "matmuls", "share of the arithmetic limit"]]
    for name, (work, operations) in stages.items():
        ratio = measure(work, repeats=3).ratio
        rows.append([name, f"{ratio:.2f}", f"{operations / MATMUL_FLOPS / ratio:.0%}"])
    return rows
