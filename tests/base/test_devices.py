"""Several devices, several hosts, and the programs that an accelerator would run."""

import re
from functools import partial

import jax
import numpy as np
import pytest

import jaxhash
from jaxhash.base.label_matrix import LabelSets, sum_by_class
from jaxhash.methods import _anchors, boosting, kernel_cache, refinement, s2dhmlr
from jaxhash.methods._s2d import boosted
from jaxhash.solvers import kernel
from tests.support import BY_BALANCE, blobs, free_port, score, small, start

FEATURES, LABELS = blobs()  # 301 rows, which four devices do not divide


@pytest.fixture(scope="module")
def mesh():
    if jax.device_count() < 4:
        pytest.skip("this test needs four devices")
    return jax.make_mesh((4,), ("data",))


@pytest.fixture(scope="module")
def model():
    return jaxhash.fit(0, FEATURES, LABELS, **small("s2d-boost"))


@pytest.mark.slow
@pytest.mark.parametrize("options", [BY_BALANCE, small("s2d-boost", preset="paper"), small("sdh")])
def test_a_sharded_fit_agrees_with_one_device(options, mesh):
    one, four = (jaxhash.Trainer(0, FEATURES, LABELS, mesh=x).fit(**options) for x in (None, mesh))
    np.testing.assert_array_equal(four.codes, one.codes)
    values = jaxhash.project(four.model, FEATURES, mesh=mesh)
    np.testing.assert_allclose(values, jaxhash.project(one.model, FEATURES), atol=2e-3)


@pytest.mark.slow
def test_a_sharded_fit_selects_bits_that_retrieve_as_well(mesh, model):
    sharded = jaxhash.fit(0, FEATURES, LABELS, mesh=mesh, **small("s2d-boost"))
    assert score(sharded) == pytest.approx(score(model), abs=0.02)


@pytest.mark.slow
def test_only_small_sums_cross_between_devices(mesh):
    trainer = jaxhash.Trainer(0, FEATURES, LABELS, mesh=mesh)
    _, problem = kernel_cache.kernel_problem(
        trainer._data, kernel_cache.KernelOptions(40, move_anchors=False)
    )
    assert {shard.data.shape for shard in problem.features.addressable_shards} == {(76, 40)}
    programs = [
        boosting.run.lower(jax.random.key(0), problem, s2dhmlr.Hyperparameters(), 12, 3, 5, 3),
        boosted._take_rows.lower((problem.features, problem.labels), np.arange(10)),
    ]
    for program in programs:
        text = program.compile().as_text()
        crossing = re.findall(r"= (.*) (all-\w+|collective-permute)[\w-]*\(", text)
        assert {kind for _, kind in crossing} == {"all-reduce"}
        assert not any(re.search(r"\b(76|304)\b", shapes) for shapes, _ in crossing)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [301, 2])
def test_sharded_retrieval_agrees_with_one_device(rows, mesh, model):
    codes = jaxhash.encode(model, FEATURES, mesh=mesh)
    np.testing.assert_array_equal(codes, jaxhash.encode(model, FEATURES))
    arrays = codes[:20], codes[:rows], LABELS[:20], LABELS[:rows]
    np.testing.assert_array_equal(*(jaxhash.search(*arrays[:2], 100, mesh=x) for x in (mesh, None)))
    for ties in ("expected", "index"):
        metric = partial(jaxhash.mean_average_precision, *arrays, 50, ties)
        assert metric(mesh=mesh) == pytest.approx(metric(), abs=1e-6)


@pytest.mark.cpu
@pytest.mark.slow
def test_two_hosts_each_with_its_own_rows(tmp_path):
    port = free_port()
    hosts = [start("-m", "tests.base.host", port, number, tmp_path) for number in (0, 1)]
    try:
        for host in hosts:
            output = host.communicate(timeout=240)[0]
            assert host.returncode == 0, output
    finally:
        for host in hosts:
            host.kill()
    refined = (dict(np.load(tmp_path / f"refined{number}.npz")) for number in (0, 1))
    np.testing.assert_equal(*refined)
    order = np.argsort(LABELS, kind="stable")
    features, labels = FEATURES[order], LABELS[order]
    model = jaxhash.fit(0, features, labels, **BY_BALANCE)
    for number in (0, 1):
        theirs, found = (
            jaxhash.load(tmp_path / f"model{number}.npz"),
            np.load(tmp_path / f"{number}.npz"),
        )
        np.testing.assert_allclose(
            *(jaxhash.project(x, features) for x in (theirs, model)), atol=2e-3
        )
        arrays = (
            *(jaxhash.encode(theirs, x) for x in (FEATURES[:20], features)),
            LABELS[:20],
            labels,
        )
        np.testing.assert_array_equal(found["neighbours"], jaxhash.search(*arrays[:2], 100))
        scores = [jaxhash.mean_average_precision(*arrays, ties=x) for x in ("expected", "index")]
        np.testing.assert_allclose(found["scores"], scores, atol=1e-6)


def training(key, features, labels):
    start = kernel.init(features[:40])
    values = kernel.apply(start, features)
    kernel_map, problem = _anchors.prepare(start, features[:40], values, labels, np.arange(301))
    pool, _ = boosting.run(key, problem, s2dhmlr.Hyperparameters(), 12)
    chosen, intercept = boosting.select_by_retrieval(pool, problem.features, labels, 12)
    function = refinement.KernelHash(kernel_map, pool.projection[:, chosen], intercept)
    rows = refinement.Rows(features, labels)
    return refinement.run(key, function, rows, rows, refinement.Hyperparameters(), steps=8)[1].loss


@pytest.mark.cpu
def test_lapack_gets_no_batch_of_matrices():
    """A batch can deadlock jaxlib's thread pool when several CPU devices or threads train."""
    arguments = jax.random.key(0), FEATURES, np.eye(4, dtype="f4")[LABELS]
    lines = jax.jit(training).lower(*arguments).as_text().splitlines()
    batches = [re.search(r'num_batch_dims = "(\d)"', x)[1] for x in lines if "@lapack_" in x]
    assert set(batches) == {"0"}


FLOAT_SCATTER = re.compile(r"stablehlo.scatter.*\n.*tensor<f32>.*\n.*stablehlo.add")  # unordered


@pytest.mark.parametrize(("platform", "has_any"), [("cpu", True), ("cuda", False)])
def test_only_a_cpu_adds_floats_by_scattering_them(platform, has_any):
    labels = LabelSets(LABELS[:, None].astype(np.int32), 300)
    traced = jax.jit(sum_by_class).trace(labels, FEATURES)
    assert (
        bool(FLOAT_SCATTER.search(traced.lower(lowering_platforms=(platform,)).as_text()))
        == has_any
    )


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_the_programs_lower_for_accelerators(platform, model):
    codes = jaxhash.encode(model, FEATURES)
    scored = codes[:20], codes, LABELS[:20], LABELS
    programs = [
        (training, (jax.random.key(0), FEATURES, np.eye(4, dtype="f4")[LABELS])),
        (partial(jaxhash.encode, model), (FEATURES,)),
        (partial(jaxhash.search, k=5), scored[:2]),
        (partial(jaxhash.mean_average_precision, k=50), scored),
        (partial(jaxhash.mean_average_precision, ties="index"), scored),
        (jaxhash.precision_recall_by_radius, scored),
    ]
    products = []
    for program, arguments in programs:
        text = jax.export.export(jax.jit(program), platforms=[platform])(*arguments).mlir_module()
        assert "callback" not in text
        assert not FLOAT_SCATTER.search(text)
        products += [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) > 30
    assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []
