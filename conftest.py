"""Settings for the tests and the doctests, which must be in place before JAX starts."""

import atexit
import os
import shutil
import tempfile

# The tests run on a CPU, unless you name another platform. They compare that with the CPU.
PLATFORM = (os.environ.get("JAX_PLATFORMS") or "cpu").split(",")[0]
os.environ["JAX_PLATFORMS"] = "cpu" if PLATFORM == "cpu" else f"{PLATFORM},cpu"
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the tests' processes share a GPU
os.environ["JAX_PERSISTENT_CACHE_ENABLE_XLA_CACHES"] = "none"  # and a cache
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")  # as research code often has them
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
if PLATFORM == "cpu":
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"  # the data is tiny
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, and starve parallel tests
if "PYTEST_XDIST_WORKER" not in os.environ:  # one new cache, which all processes of a run share
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxhash-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)

import jax
import pytest

jax.config.update("jax_num_cpu_devices", 4)


def pytest_runtest_setup(item):
    if PLATFORM != "cpu" and item.get_closest_marker("cpu"):
        pytest.skip("this test needs the CPU as the default device")


@pytest.fixture(autouse=True)
def _usual_names(doctest_namespace):
    """Examples take these two for granted."""
    doctest_namespace.update(jax=jax, jnp=jax.numpy)
