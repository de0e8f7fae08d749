"""A data set, and one split of it on which many models are fitted."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import permutations
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from optuna import TrialPruned

from jaxhash.base.archive import fingerprint
from jaxhash.base.checks import as_features, check_finite, check_same_rows
from jaxhash.base.draws import SplitDraw
from jaxhash.base.errors import InputError, message
from jaxhash.base.memory import check_fits
from jaxhash.base.per_view import by_view, each_view
from jaxhash.data import Dataset, Split
from jaxhash.data.giveaways import without_giveaways
from jaxhash.data.labels import Labels, as_labels
from jaxhash.data.splits import relations_of
from jaxhash.data.views import ViewName, Views, view_layouts
from jaxhash.methods import registry
from jaxhash.methods.method import Method
from jaxhash.models.model import Model, encode, project
from jaxhash.models.model_file import check_can_be_stored
from jaxhash.models.trainer import (
    Fit,
    Trainer,
    doubts_of,
    encode_kept,
    models_of,
    pad_rows,
    train_grid,
    with_key,
)
from jaxhash.retrieval.ranking import scored_rows
from jaxhash.retrieval.scores import Scoring
from jaxhash.store.evaluation import classifier_rows, first_results

_ROWS_AT_ONCE = 32_768
_ROWS_TO_CHECK = 256
_MOST_FOR_FIRST_RESULTS = 2000, 200_000  # queries, and database rows
_MOST_HASHED_DENSE = 1 << 32  # entries of a label matrix


class LabelledData:
    """A data set that has passed the checks, and that all of its tasks share."""

    def __init__(self, dataset: Dataset) -> None:
        features, self.labels = as_features(dataset.features), as_labels(dataset.labels)
        check_same_rows(len(features), "features", len(self.labels), "labels")
        check_finite(features)
        self.dataset = dataset = without_giveaways(replace(dataset, features=features), self.labels)
        self.features = dataset.features
        if self.labels.ids is not None and self.labels.classes < 2:
            raise InputError("the labels hold a single class: at least two classes are needed")
        self.views = view_layouts(dataset, self.features)
        if isinstance(dataset, Views) and len(self.views) < 2:
            raise InputError("there is only one view: give two or more, or plain features")

    @cached_property
    def groups(self) -> np.ndarray | None:
        """The rows that no drawn split parts, as `related_rows` gives them."""
        return relations_of(self.dataset, self.labels)

    def apart(self, features: np.ndarray) -> dict[ViewName, np.ndarray]:
        """Each view's part of some rows. With no views, it is all of them, under None."""
        parts = by_view(features, [columns.width for columns in self.views.values()])
        return dict(zip(self.views, each_view(parts), strict=True))

    @property
    def directions(self) -> list[tuple[ViewName, ViewName]]:
        """The queries' view and the database's, for each search that is scored."""
        return list(permutations(self.views, 2)) or [(None, None)]

    @cached_property
    def class_names(self) -> list[str]:
        """A name for each column of the labels."""
        return list(map(str, self.labels.named(self.dataset.classes).class_names()))

    @cached_property
    def fingerprint(self) -> str:
        """It depends on the values, and not on the file's format or the classes' names."""
        step = max((1 << 22) // self.features.shape[1], 1)
        blocks = (self.features[at : at + step] for at in range(0, len(self.features), step))
        digests = "".join(fingerprint(block.astype("<f4")) for block in blocks).encode()
        matrix = self.labels.matrix
        labels = [matrix]
        if self.labels.ids is not None and self.labels.labelled.all():
            labels = [matrix.indices.astype("<i8")]
        elif len(self.labels) * self.labels.classes > _MOST_HASHED_DENSE:
            labels = [part.astype("<i8") for part in matrix.sorted_indices().nonzero()]
        return fingerprint(np.frombuffer(digests, np.uint8), *labels)


class Recipe(NamedTuple):
    """A model to fit. Its `seed` is the task's, unless it has one of its own."""

    method: Method
    bits: int
    options: Mapping[str, Any] = {}
    preset: str | None = None
    seed: int | None = None

    @property
    def identity(self) -> list[Any]:
        """What says which code the method is. A user's may have the name of one of ours."""
        return [self.method.name, self.method.version, registry.is_built_in(self.method)]

    @property
    def key(self) -> str:
        """All that decides the model, but for the rows and the seed."""
        settings = registry.settings(self.method, self.preset, self.options)
        # If `normalize` is left out, standardising may overrule its default. If given, never.
        is_firm = "normalize" in {**self.options, **self.method.fixed} and bool(
            settings["standardize"]
        )
        return json.dumps([self.identity, self.bits, settings, is_firm], sort_keys=True)

    def batches_with(self, other: "Recipe") -> bool:
        """Whether it differs from this one, and only in what the method can `vmap`."""
        shared = {x: self.options[x] for x in self.method.vmap if x in self.options}
        return other != self and other._replace(options={**other.options, **shared}) == self


@dataclass(frozen=True, eq=False)
class Encoded:
    """All that a score needs of a model: by view, the queries' values and the database's codes."""

    queries: dict[ViewName, np.ndarray]
    database: dict[ViewName, np.ndarray]


class Task:
    """Training sees `labels`, on the training rows alone. `relevance` judges the rankings.

    Nothing says whether a row with no label is a hit or a miss. So of the split as it was `drawn`,
    such rows stay among the training rows, and leave the queries and the database. So do the
    `unmatched` queries, which no ranking could answer.
    """

    def __init__(
        self,
        data: LabelledData,
        relevance: Labels,
        split: Split,
        seed: int,
        scoring: Scoring,
        learned: bool,
        role: str = "test",
        size: int = 0,
    ) -> None:
        """The training rows are padded to `size`, so that another task shares the programs."""
        self.data, self.relevance, self.role, self._size = data, relevance, role, size
        self.features, self.labels = data.features, data.labels
        self.drawn, self.seed, self.scoring, self.learned = split, seed, scoring, learned
        way_out = message("check the labels, or draw other queries with {queries}")
        named = relevance.named(data.dataset.classes)
        asking, found = scored_rows(
            named[split.query], named[split.database], f"{role} query", way_out
        )
        self.split = Split(split.train, split.query[asking], split.database[found])
        self.unmatched = int(np.sum(relevance.labelled[split.query] & ~asking))
        self._held: dict[Any, Any] = {}  # the trainer, and the fits that are kept

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(*(rows.astype("<i8") for rows in self.split))

    def trained_as(self, other: "Task") -> "Task":
        """These queries and this database, for the models of another task."""
        split = self.drawn._replace(train=other.split.train)
        given = self.data, self.relevance, split, self.seed, self.scoring, self.learned
        task = Task(*given, self.role, other._size)
        task._held = other._held
        return task

    @property
    def _trainer(self) -> Trainer:
        if "trainer" not in self._held:
            self._held["trainer"] = Trainer(self.seed, self.training_rows())
            pad_rows(self._held["trainer"], self._size)
        return self._held["trainer"]

    def train(self, recipes: Sequence[Recipe], keep: bool = False) -> list[Callable[..., Fit]]:
        """`train_grid`, for recipes that batch together. With `keep`, one is trained only once."""
        method, bits, _, preset, seed = first = recipes[0]
        if len(recipes) == 1 and (first.key, seed) in self._held:
            return [self._held[first.key, seed]]
        trainer = self._trainer if seed is None else with_key(self._trainer, seed)
        finishes = train_grid(trainer, method, preset, [x.options for x in recipes], bits)
        if keep:
            self._held[first.key, seed] = finishes[0]
        return finishes

    def fit(self, recipe: Recipe, rows: Dataset | None = None) -> Fit:
        """On the training rows, or on other `rows` with nothing shared."""
        if rows is None:
            return self.train([recipe])[0](all_codes=self.learned)
        method, bits, options, preset, _ = recipe
        return train_grid(Trainer(self.seed, rows), method, preset, [options], bits)[0](
            all_codes=False
        )

    def check_method(self, recipe: Recipe) -> None:
        """Refuse a user's method whose model has a wrong shape or NaN, or cannot be saved.

        It is fitted to a few rows. If that fails, all the training rows decide, since a sound
        method may need more than a few.
        """
        fit, train = None, self.split.train
        if registry.is_built_in(recipe.method):
            return
        if len(train) > _ROWS_TO_CHECK:
            rows = np.random.default_rng(0).choice(train, _ROWS_TO_CHECK, replace=False)
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                fit = self.fit(recipe, self.training_rows(np.sort(rows)))
        with suppress(TrialPruned):  # which says nothing of other settings
            for model in models_of(fit or self.fit(recipe)).values():
                check_can_be_stored(model, recipe.method)

    def wrong_share(self) -> float:
        """The estimated share of the training labels that are wrong."""
        return doubts_of(self._trainer)[2]

    def training_rows(self, rows: np.ndarray | None = None) -> Dataset:
        rows = self.split.train if rows is None else rows
        size = len(rows) * self.features[:1].nbytes
        check_fits(size, f"a copy of {len(rows):,} training rows", message("lower {train_size}"))
        labels: Any = self.labels[rows]
        groups = None if self.data.groups is None else self.data.groups[rows]
        own = {"features": self.features[rows], "labels": labels, "ids": None, "groups": groups}
        return replace(self.data.dataset, **own, split=None)

    def release(self) -> None:
        """Free the kernel matrices."""
        self._held.clear()

    def kind_of_codes(self, fit: Fit) -> Literal["learned", "re-encoded"]:
        """Which codes the database holds. Not every method has learned ones."""
        return "learned" if self.learned and fit.codes is not None else "re-encoded"

    def encode(self, fit: Fit) -> Encoded:
        rows, models = self.data.apart(self.features[self.split.query]), models_of(fit)
        queries = {view: project(model, rows[view]) for view, model in models.items()}
        return Encoded(queries, {view: self._database_codes(fit, view) for view in models})

    def _database_codes(self, fit: Fit, view: ViewName) -> np.ndarray:
        """Where memory allows, the database's kernel features are kept for the next model."""
        model, codes, (train, _, database) = models_of(fit)[view], cast(Any, fit.codes), self.split
        if self.kind_of_codes(fit) == "learned":
            return (codes[view] if view else codes)[self.relevance.labelled[train]]

        def features(rows: np.ndarray) -> np.ndarray:
            return self.data.apart(self.features[rows])[view]

        trainer, is_trained = self._held.get("trainer"), np.isin(database, train)
        codes = np.empty((len(database), -(-model.bits // 8)), np.uint8)
        if trainer and 2 * is_trained.sum() > len(train):  # whose kernel features it may hold
            order = np.argsort(train)
            places = order[np.searchsorted(train, database[is_trained], sorter=order)]
            codes[is_trained] = trainer.encode(model, view)[places]
        else:
            is_trained[:] = False
        others = np.flatnonzero(~is_trained)
        for start in range(0, len(others), _ROWS_AT_ONCE):
            part, name = others[start : start + _ROWS_AT_ONCE], (self.fingerprint, start)
            rows = partial(features, database[part])
            codes[part] = (
                encode_kept(trainer, view, model, name, rows) if trainer else encode(model, rows())
            )
        return codes

    def first_results(self, model: Model) -> dict[str, Any]:
        """`jaxhash.first_results` as JSON. Many queries, or a very large database, are sampled."""
        generator = np.random.default_rng([self.seed, SplitDraw.FIRST_RESULTS])
        parts = [
            np.sort(generator.choice(rows, min(len(rows), most), replace=False))
            for rows, most in zip(self.split[1:], _MOST_FOR_FIRST_RESULTS, strict=True)
        ]
        features, labels = (
            [whole[rows] for rows in parts] for whole in (self.features, self.relevance)
        )
        sample, note = classifier_rows(self.labels[self.split.train], model.dimensions)
        train, training = self.split.train[sample], dict[str, Any]()
        if len(train):
            training = {"train_features": self.features[train], "train_labels": self.labels[train]}
        found = first_results(model, *features, *labels, **training)  # type: ignore[arg-type]
        searches = {name: scores._asdict() for name, scores in found.items()}
        sizes = {"queries": len(parts[0]), "database_size": len(parts[1])}
        return {**sizes, "searches": searches, **({"note": note} if note else {})}
