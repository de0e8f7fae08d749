import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhash.base import compiling


def power():
    return jax.jit(lambda x, times: jnp.linalg.matrix_power(x, times), static_argnums=1)


def test_an_option_that_xla_lacks_is_left_out_and_the_others_are_passed(monkeypatch):
    monkeypatch.setitem(compiling._LESS_EFFORT, "xla_no_such_option", True)
    given, jit = [], jax.jit
    program = power()
    monkeypatch.setattr(jax, "jit", lambda *x, **y: given.append(y) or jit(*x, **y))
    quick = compiling.quickly_compiled(program, 1)
    assert "xla_backend_optimization_level" in given[-1]["compiler_options"]
    assert "xla_no_such_option" not in given[-1]["compiler_options"]
    np.testing.assert_array_equal(quick(jnp.array([[1, 1], [1, 0]]), 10), [[89, 55], [55, 34]])


@pytest.mark.parametrize("backend", ["gpu", "tpu"])
def test_accelerators_keep_their_full_optimisation(monkeypatch, backend):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    program = power()
    assert compiling.quickly_compiled(program, 1) is program
