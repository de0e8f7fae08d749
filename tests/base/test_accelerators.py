"""What a CPU hides: the wide programs, the workers' devices, and the command that checks one."""

import re
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxhash
from jaxhash.experiment import device_check
from jaxhash.experiment.sweep.workers import environments
from jaxhash.methods import s2dhmlr
from jaxhash.solvers import kernel


def loop_steps(module):
    """The passes through loop bodies in a lowered program, counting those within others."""
    functions = {function.name.value: function for function in module.body.operations}

    def steps(operation):
        if operation.operation.name == "func.call":
            return steps(functions[operation.callee.value])
        inner = [x for region in operation.regions for block in region for x in block]
        if operation.operation.name != "stablehlo.while":
            return sum(map(steps, inner))
        (limit,) = re.findall(r"dense<(\d+)>", "".join(map(str, operation.regions[0].blocks[0])))
        return int(limit) * (1 + sum(map(steps, inner)))

    return steps(functions["main"])


def codes(rows):
    return jax.ShapeDtypeStruct((rows, 4), np.uint8)


IDS = [jax.ShapeDtypeStruct((rows,), np.int32) for rows in (1000, 59_000)]


@pytest.mark.parametrize(
    ("program", "arguments"),
    [
        (jaxhash.search, [codes(1000), codes(1_000_000)]),
        (partial(jaxhash.mean_average_precision, ties="index"), [codes(1000), codes(59_000), *IDS]),
    ],
)
def test_accelerators_get_wide_programs(program, arguments):
    traced = jax.jit(program).trace(*arguments)
    cpu, *others = (
        loop_steps(traced.lower(lowering_platforms=(name,)).compiler_ir())
        for name in ("cpu", "cuda", "tpu")
    )
    assert cpu > 50_000
    assert max(others) <= 64


@pytest.mark.parametrize("rows", [59_000, 1_000_000])
def test_accelerators_make_the_kernel_matrix_in_a_few_steps(rows):
    def problem(features):
        return s2dhmlr.prepare(
            kernel.centre(kernel.init(features[:1000]), features)[1], features[:, :2]
        )

    with jax.numpy_rank_promotion("allow"):
        traced = jax.jit(problem).trace(jax.ShapeDtypeStruct((rows, 512), np.float32))
    cpu, cuda = (
        loop_steps(traced.lower(lowering_platforms=(x,)).compiler_ir()) for x in ("cpu", "cuda")
    )
    assert cpu > rows / 256
    assert cuda < 16 + rows / 16_000  # with the 8 GB that a device is taken to have


@pytest.mark.cpu
@pytest.mark.slow
def test_the_wide_programs_give_the_same(monkeypatch):
    random, mesh = np.random.default_rng(0), jax.make_mesh((4,), ("data",))
    queries, database = (random.integers(0, 8, (rows, 2), np.uint8) for rows in (9, 3001))
    scored = queries, database, random.random((9, 5)) < 0.3, random.random((3001, 5)) < 0.3

    def results():
        jax.clear_caches()
        found = [
            jaxhash.search(queries, jax.device_put(database), 20, mesh=x) for x in (None, mesh)
        ]
        return found, [
            jaxhash.mean_average_precision(*scored, k, ties, mesh=where)
            for k, ties, where in [
                (None, "index", None),
                (99, "index", mesh),
                (99, "expected", None),
            ]
        ]

    found, scores = results()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
    monkeypatch.setattr("jaxhash.base.arrays.entries_at_once", lambda: 12_004)  # one is left over
    wide_found, wide_scores = results()
    jax.clear_caches()
    np.testing.assert_array_equal(wide_found, found)
    np.testing.assert_allclose(wide_scores, scores, atol=1e-6)


def simulated(platform, *numbers):
    return [SimpleNamespace(platform=platform, local_hardware_id=x) for x in numbers]


@pytest.mark.parametrize(
    ("inherited", "expected"),
    [({}, ["0", "1", "0"]), ({"CUDA_VISIBLE_DEVICES": "5, GPU-a"}, ["5", "GPU-a", "5"])],
)
def test_each_worker_sees_one_gpu(inherited, expected):
    found = environments(3, simulated("gpu", 0, 1), inherited)
    assert [each["CUDA_VISIBLE_DEVICES"] for each in found] == expected
    assert {each["XLA_CLIENT_MEM_FRACTION"] for each in found} == {"0.375"}  # two share a GPU


def test_a_users_own_share_of_a_gpu_is_kept():
    found = environments(2, simulated("gpu", 0), {"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.2"})
    assert "XLA_CLIENT_MEM_FRACTION" not in found[0]  # JAX would refuse both


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        "load('tests/released/v1/models/sdh.npz')",
        "tune('digits', method='pca-rr', bits=8)",
        "search(np.uint8([[1]]), np.uint8([[1], [2]]), 1)",
        "unpack(np.uint8([[1]]), 3)",
    ],
)
def test_jax_is_started_without_taking_most_of_a_gpu(call, monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE")
    script = f"""
import os, jaxhash, numpy as np
from jax._src import xla_bridge
start = xla_bridge._init_backend
xla_bridge._init_backend = lambda x: print(os.getenv("XLA_PYTHON_CLIENT_PREALLOCATE")) or start(x)
jaxhash.{call}
"""
    assert set(subprocess.check_output([sys.executable, "-c", script], text=True).split()) == {
        "false"
    }


def test_workers_are_refused_a_tpu():
    with pytest.raises(ValueError, match=r"cannot share a TPU.*workers=1"):
        environments(2, simulated("tpu", 0, 1), {})


@pytest.mark.slow
@pytest.mark.device
def test_the_device_agrees_with_the_cpu(monkeypatch):
    monkeypatch.setattr(device_check, "MATMUL_SIDE", 512)
    data = jaxhash.load_dataset("digits")
    assert [x for x in jaxhash.check_device(data, calls=1) if not x.agrees] == []


@pytest.mark.slow
def test_the_check_finds_a_wrong_result(command, data_file, monkeypatch):
    monkeypatch.setattr(device_check, "MATMUL_SIDE", 8)
    monkeypatch.setattr(device_check, "_FITS", {"s2dhmlr": {"method": "s2dhmlr"}})
    arguments = "check", "--data", data_file, "--calls", 1
    assert command(*arguments).count(", ok") == 7

    def search(*codes, calls=[]):  # noqa: B006
        calls.append(1)
        return np.array(jaxhash.search(*codes)) + (len(calls) == 1)

    monkeypatch.setattr(device_check, "search", search)
    assert command(*arguments, fails=True).endswith("disagree on search\n")
