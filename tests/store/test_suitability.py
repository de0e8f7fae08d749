"""Models, codes and queries whose fingerprint is right, but that do not suit the items."""

import numpy as np
import pytest

import jaxhash
from jaxhash import Collection, Dataset
from tests.support import blobs, small

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS, LABELS = blobs(spread=0.4)
OLD, OPTIONS = LABELS < 2, small("s2d-boost", bits=64)


def filled(model, detail, rows=slice(None), labels=LABELS):
    collection = Collection(model, detail)
    collection.add(ROWS[rows], labels=None if labels is None else labels[rows])
    return collection


@pytest.fixture(scope="module")
def models():
    """One of two classes, two that each add the others, and one that renumbers them."""
    first = jaxhash.fit(0, ROWS[OLD], LABELS[OLD], **OPTIONS)
    stored = jaxhash.stored_codes(filled(first, 0, OLD))
    later = ((1, LABELS), (3, LABELS), (1, LABELS ^ 1))
    return first, *(jaxhash.fit(x, ROWS, y, **OPTIONS, compatible_with=stored) for x, y in later)


@pytest.mark.parametrize("detail", [0, 4])
def test_a_sibling_or_an_earlier_model_is_refused(models, detail):
    (first, second, sibling, _), same = models, {"same_features": True} if detail else {}
    collection = filled(first, detail, OLD).with_model(second, **same)
    collection.with_model(sibling, **same)  # which is harmless while no new class is stored
    collection.add(ROWS[~OLD], labels=LABELS[~OLD])
    collection.search(Dataset(ROWS, LABELS))
    with pytest.raises(jaxhash.InputError, match="other codes to the stored classes '2', '3'"):
        collection.with_model(sibling, **same)
    with pytest.raises(jaxhash.InputError, match="other codes to the stored classes '2', '3'"):
        collection.within(ROWS[:1], 1, model=sibling)
    with pytest.raises(jaxhash.InputError, match="not trained on the stored classes"):
        collection.search(ROWS[:1], model=first)


@pytest.mark.parametrize("detail", [0, 4])
@pytest.mark.parametrize("labels", [LABELS, None])
def test_renumbered_classes_are_refused(models, detail, labels):
    with pytest.raises(jaxhash.InputError, match="number their classes alike"):
        filled(models[0], detail, OLD, labels).with_model(models[3], same_features=True)


def test_an_index_refuses_a_siblings_codes(models, tmp_path, command):
    for name, model in (("own", models[1]), ("other", models[2])):
        jaxhash.write_codes(tmp_path / name, jaxhash.encode_items(model, Dataset(ROWS, LABELS)))
    command("index", tmp_path / "i", "--add", tmp_path / "own")
    command("search", tmp_path / "i", "--queries", tmp_path / "own")
    error = command("search", tmp_path / "i", "--queries", tmp_path / "other", fails=True)
    assert "do not suit the stored codes of the classes '2', '3'" in error


@pytest.mark.slow
@pytest.mark.parametrize("detail", [0, 4])
def test_queries_from_another_view_are_warned_of(detail):
    other = -ROWS[:, ::-1].copy()
    views = jaxhash.fit_views(0, {"a": ROWS, "b": other}, LABELS, **OPTIONS)
    collection = filled(views["a"], detail)
    collection.search(Dataset(ROWS, LABELS))
    collection.search(Dataset(other, LABELS), model=views["b"])
    for queries in [Dataset(other, LABELS), other][: 1 + bool(detail)]:
        with pytest.warns(UserWarning, match="another view, pass that view's model as model"):
            collection.search(queries)
    assert np.isfinite(collection.search(ROWS[:1])[0]).all()
