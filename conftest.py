"""Settings for the tests and the doctests, which must be in place before JAX starts."""

import atexit
import os
import shutil
import tempfile

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")  # as research code often has them
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"  # the data is tiny
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, and starve parallel tests
if "PYTEST_XDIST_WORKER" not in os.environ:  # one new cache, which all processes of a run share
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxhash-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)

import jax
import pytest

jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(autouse=True)
def _usual_names(doctest_namespace):
    """Examples take these two for granted."""
    doctest_namespace.update(jax=jax, jnp=jax.numpy)
