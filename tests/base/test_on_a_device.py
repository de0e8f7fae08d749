"""Work on an accelerator. Without one, the CPU runs the programs that an accelerator would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src.array import ArrayImpl

import jaxhash
from jaxhash.base import devices
from jaxhash.base.compiling import jit
from jaxhash.base.grouping import sum_by_group
from jaxhash.solvers import eigen, sylvester
from tests.reference import stable_map
from tests.support import blobs, hidden_rule, identities, score, small

pytestmark = [pytest.mark.device, pytest.mark.slow]

FEATURES, LABELS = blobs()


@pytest.fixture(scope="module", autouse=True)
def accelerator():
    with pytest.MonkeyPatch.context() as patch:
        if devices.is_cpu():
            patch.setattr(devices, "HOST_PLATFORM", "none")
            patch.setattr(jax.lax, "platform_dependent", lambda *x, cpu, default: default(*x))
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.fixture(scope="module")
def model():
    return jaxhash.fit(0, FEATURES, LABELS, **small("s2d-boost"))


@pytest.fixture
def downloads(monkeypatch):
    """The shape of each array that the host reads."""
    shapes, read = [], ArrayImpl.__array__
    monkeypatch.setattr(
        ArrayImpl, "__array__", lambda x, *y, **z: shapes.append(x.shape) or read(x, *y, **z)
    )
    for name in ("asarray", "ascontiguousarray"):  # which take a CPU's array without asking it
        monkeypatch.setattr(np, name, _noting(getattr(np, name), shapes))
    return shapes


def _noting(convert, shapes):
    def noted(value, *others, **keywords):
        shapes.extend([value.shape] if isinstance(value, ArrayImpl) else [])
        return convert(value, *others, **keywords)

    return noted


def tensor(array):
    torch = pytest.importorskip("torch")
    if devices.default_device().platform == "gpu" and torch.cuda.is_available():
        return torch.tensor(array, device="cuda")
    return torch.tensor(array)


@pytest.mark.parametrize("place", [jnp.asarray, tensor])
def test_features_are_fitted_and_encoded_where_they_lie(place, downloads):
    features, labels = blobs(12_000)  # more than any sample that a fit takes
    features = np.tile(features, 8)
    placed = place(features)
    model = jaxhash.fit(0, placed, labels, **small("s2d-boost"))
    codes = jaxhash.encode(model, placed)
    assert max(shape[0] for shape in downloads if shape[1:] == (80,)) <= 10_240
    assert jaxhash.mean_average_precision(codes[:99], codes, labels[:99], labels) > 0.9
    np.testing.assert_array_equal(codes, jaxhash.encode(model, features))


@pytest.mark.parametrize("place", [jnp.asarray, tensor])
def test_codes_are_searched_and_scored_where_they_lie_with_few_waits(place, downloads):
    random = np.random.default_rng(0)
    queries, database = (random.integers(0, 256, (rows, 2), np.uint8) for rows in (300, 700))
    labels = np.arange(300) % 5, np.arange(700) % 5
    placed = place(queries), place(database)
    distances, rows = jaxhash.search(*placed, k=5)
    found = jaxhash.mean_average_precision(*placed, *labels, ties="index")
    assert len(downloads) <= 4
    assert not {queries.shape, database.shape}.intersection(downloads)
    exact = np.bitwise_count(queries[:, None] ^ database).sum(2)
    np.testing.assert_array_equal(rows, np.argsort(exact, kind="stable")[:, :5])
    np.testing.assert_array_equal(distances, np.sort(exact)[:, :5])
    assert found == pytest.approx(stable_map(queries, database, *labels, None), abs=1e-6)


@pytest.mark.parametrize("chunk_size", [None, 100])
def test_a_row_has_the_same_code_alone_and_in_any_batch(model, chunk_size):
    kernel_map, projection, _ = model.function
    on_the_edge = -jit(jnp.dot)(kernel_map(FEATURES[200:201])[0], projection)
    on_the_edge = jnp.where(abs(projection).max(0) > 1e-3, on_the_edge, 1)  # not a constant bit
    edgy = jaxhash.Model(model.function._replace(intercept=on_the_edge), "edgy", 12, 10)
    alone = np.vstack([jaxhash.encode(edgy, row[None]) for row in FEATURES])
    for rows in (FEATURES, jnp.asarray(FEATURES)):
        np.testing.assert_array_equal(jaxhash.encode(edgy, rows, chunk_size=chunk_size), alone)


@pytest.mark.parametrize(("place", "value"), [(jnp.asarray, np.nan), (np.float64, 1e300)])
def test_the_device_finds_a_bad_row_and_the_error_names_it(model, place, value):
    features = FEATURES.astype(float)
    features[290, 3] = value
    with pytest.raises(jaxhash.InputError, match="row 290, column 3"):
        jaxhash.encode(model, place(features))
    with pytest.raises(jaxhash.InputError, match="row 290, column 3"):
        jaxhash.fit(0, place(features), LABELS)


def test_sums_by_group_are_accurate_in_any_order():
    random = np.random.default_rng(0)
    values = (random.normal(size=(100_000, 4)) * [1, 1e-20, 1e20, 0]).astype("f4")
    groups, order = random.integers(-1, 8, len(values), np.int32), random.permutation(len(values))
    total = jit(lambda values, groups: sum_by_group(values, groups, 7))
    exact = np.stack([values[groups == x].sum(0, dtype=float) for x in range(7)])
    np.testing.assert_allclose(total(values, groups), exact, rtol=1e-6)
    np.testing.assert_array_equal(total(values[order], groups[order]), total(values, groups))
    gradient = jax.grad(lambda values: total(values, groups)[2].sum())(values)
    np.testing.assert_array_equal(gradient[:, 0], groups == 2)


@pytest.mark.parametrize("rank", [0, 3])
def test_an_eigendecomposition_that_fails_on_a_low_rank_is_tried_again(rank, monkeypatch):
    def fragile(matrix):
        values, vectors = jnp.linalg.eigh(matrix)
        return jnp.where(values[0] > 1e-5 * values[-1], values, jnp.nan), vectors

    monkeypatch.setattr(eigen, "_plain", fragile)
    factors = np.random.default_rng(0).normal(size=(2, 21 + rank, rank)).astype("f4")
    matrices = factors @ factors.mT
    values, vectors = map(np.asarray, jax.vmap(sylvester.decompose)(matrices))
    np.testing.assert_allclose(vectors * values[:, None] @ vectors.mT, matrices, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["s2d-boost", "s2d-refine", "sdh"])
@pytest.mark.parametrize(
    ("distinct", "options"), [(1500, {"width": 8}), (100, {}), (1500, {"bits": 128})]
)
def test_matrices_of_low_rank_give_good_codes(method, distinct, options):
    data, rows = jaxhash.load_dataset("digits"), np.arange(1500) % distinct
    model = jaxhash.fit(0, data.features[rows], data.labels[rows], method=method, **options)
    codes, labels = jaxhash.encode(model, data.features[1500:]), data.labels[1500:]
    assert jaxhash.mean_average_precision(codes, codes, labels, labels) > 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (blobs, small("s2d-boost")),
        (identities, small("s2d-boost")),
        (hidden_rule, small("s2d-refine", refinement="descent", noise=0.3)),
        (blobs, small("csq")),
    ],
)
def test_the_same_seed_gives_the_same_model(make, options):
    first, second = (jaxhash.fit(0, *make(), **options) for _ in range(2))
    jax.tree.map(np.testing.assert_array_equal, first, second)
    assert score(first, make) > 0.1 + 0.25 * (make is not identities)  # which is well above chance


@pytest.mark.cpu  # whose profiler names each launch
@pytest.mark.slow
def test_a_refinement_launches_at_most_a_hundred_programs(tmp_path):
    options = small("s2d-refine", steps=1200)
    jaxhash.fit(0, *hidden_rule(10_000), **options)
    little = jax.profiler.ProfileOptions()
    little.python_tracer_level, little.host_tracer_level = 0, 1
    with jax.profiler.trace(tmp_path, profiler_options=little):
        jaxhash.fit(0, *hidden_rule(10_000), **options)
    planes = jax.profiler.ProfileData.from_file(str(next(tmp_path.rglob("*.xplane.pb")))).planes
    names = [event.name for plane in planes for line in plane.lines for event in line.events]
    assert 12 < sum(name.endswith("::ExecutePrepare") for name in names) <= 100


def test_a_users_products_are_in_full_float32():
    seen = []

    def precision(rows):
        seen.append(jax.make_jaxpr(lambda x: x @ x.T)(rows).eqns[-1].params["precision"])

    @jaxhash.define_method(supervised=False)
    def method(key, features, labels, bits):
        precision(features)
        return jaxhash.LinearHash.of(jnp.eye(10, bits))

    @jaxhash.define_head()
    def loss(outputs, labels):
        precision(outputs)
        return jnp.mean((outputs[:, :4] - labels) ** 2)

    jaxhash.fit(0, FEATURES, method=method, bits=4)
    jaxhash.fit(0, FEATURES, LABELS, method=loss, bits=4, hidden=8, steps=2)
    assert set(seen) == {(jax.lax.Precision.HIGHEST,) * 2}
    precision(FEATURES)
    assert seen[-1] is None
