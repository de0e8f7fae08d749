"""The private names of JAX and Numba that we use. If a new release drops one, this says which."""

from jaxhash.retrieval.cpu import compiling
from tests.support import start

STARTS_JAX = """
import jax
from jaxhash.base.checks import is_traced
from jaxhash.base.locks import jax_has_started

print(is_traced(), jax_has_started())
jax.numpy.zeros(1)
print(jax_has_started())
"""


def test_jax_still_tells_whether_it_has_started():
    printed = start("-c", STARTS_JAX).communicate(timeout=120)[0].split()[-3:]
    assert printed == ["False", "False", "True"], "jax_has_started needs another way to ask"


def test_numba_still_takes_our_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.core.config.CACHE_DIR", str(tmp_path))

    def double(number):
        return 2 * number

    assert not compiling.is_compiled(compiling.compiled(double))
    assert compiling.compiled(double)(2) == 4
    again = compiling.compiled(double)
    assert compiling.is_compiled(again), "Numba's _cache or _cache_file._load_index has changed"
    assert again(2) == 4 and again.stats.cache_hits, "Numba no longer reads a kernel's _cache"
