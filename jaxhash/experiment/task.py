"""A data set, and one split of it to be fitted and scored many times."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import permutations
from statistics import fmean
from typing import Any, Literal, cast

import jax
import numpy as np

from jaxhash.base.archive import fingerprint
from jaxhash.base.checks import as_features, check_finite, check_same_rows, for_device
from jaxhash.base.devices import default_device
from jaxhash.base.draws import SplitDraw
from jaxhash.base.errors import InputError, message
from jaxhash.base.memory import check_fits, free_on_device
from jaxhash.base.per_view import by_view, each_view
from jaxhash.data import Dataset, Split
from jaxhash.data.labels import Labels, as_labels
from jaxhash.data.views import ViewName, Views, view_layouts
from jaxhash.methods import registry
from jaxhash.methods.contract import Method
from jaxhash.methods.functions import KernelHash
from jaxhash.models.model import Model, encode, project
from jaxhash.models.model_file import check_can_be_stored
from jaxhash.models.standardizing import columns_differ_in_scale, sample_size
from jaxhash.models.trainer import Fit, Trainer, encode_kernel_features, models_of
from jaxhash.retrieval import asymmetric_mean_average_precision
from jaxhash.retrieval.metrics import Scores, Scoring, mean_scores
from jaxhash.retrieval.ranking import Ranking
from jaxhash.solvers import kernel
from jaxhash.store.evaluation import classifier_rows, first_results

_ROWS_AT_ONCE = 32_768
_ROWS_TO_CHECK = 256
_MOST_FOR_FIRST_RESULTS = 2000, 200_000  # queries, and database rows
_MOST_HASHED_DENSE = 1 << 32  # entries of a label matrix


class LabelledData:
    """A data set that has passed the checks, and that all of its tasks share."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset
        self.features, self.labels = as_features(dataset.features), as_labels(dataset.labels)
        check_same_rows(len(self.features), "features", len(self.labels), "labels")
        check_finite(self.features)
        if self.labels.ids is not None and self.labels.classes < 2:
            raise InputError("the labels hold a single class: at least two classes are needed")
        self.views = view_layouts(dataset, self.features)
        if isinstance(dataset, Views) and len(self.views) < 2:
            raise InputError("there is only one view: give two or more, or plain features")
        self.may_move_anchors = True
        self.may_standardize = any(
            columns_differ_in_scale(rows[:: -(-len(rows) // sample_size(rows.shape[1]))])
            for rows, columns in zip(
                self.apart(self.features).values(), self.views.values(), strict=True
            )
            if not columns.source
        )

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


class Task:
    """Training sees `labels`, on the training rows alone. `relevance` judges the rankings.

    Nothing says whether a row with no label is a hit or a miss. So of the split as it was `drawn`,
    such rows stay among the training rows, and leave the queries and the database.
    """

    def __init__(
        self,
        data: LabelledData,
        relevance: Labels,
        split: Split,
        seed: int,
        scoring: Scoring,
        learned: bool,
    ) -> None:
        self.data, self.relevance = data, relevance
        self.features, self.labels = data.features, data.labels
        self.drawn, self.seed, self.scoring, self.learned = split, seed, scoring, learned
        self.split = Split(split.train, *(rows[relevance.labelled[rows]] for rows in split[1:]))
        for name in ("query", "database"):
            if not len(getattr(self.split, name)):
                way_out = message("draw other queries with {queries}")
                raise InputError(f"no {name} row has a label: " + way_out)
        self._database_values: dict[ViewName, tuple[Any, jax.Array]] = {}

    @cached_property
    def trainer(self) -> Trainer:
        return Trainer(self.seed, self.training_rows())

    def fit(self, trainer: Trainer | None = None, **keywords: Any) -> Fit:
        """With the task's own trainer, unless another is given."""
        is_free = "standardize" not in getattr(keywords.get("method"), "fixed", ())
        is_automatic = is_free and keywords.get("standardize", "auto") == "auto"
        if is_automatic and not self.data.may_standardize:
            keywords["standardize"] = False
        method = registry.find(keywords.get("method", "s2d-boost"), len(self.data.views))
        if "move_anchors" in method.options and not self.data.may_move_anchors:
            keywords["move_anchors"] = False
        return (trainer or self.trainer).fit(progress=False, **keywords)

    def check_method(self, method: str | Method, **keywords: Any) -> None:
        """Refuse a user's method whose model has a wrong shape or NaN, or cannot be saved.

        It is fitted to a few rows, with the `keywords` of `fit`. If that fails, all the training
        rows decide, since a sound method may need more than a few.
        """
        method, train = registry.find(method, len(self.data.views)), self.split.train
        if method.definition is None or registry.is_built_in(method):
            return
        fit = None
        if len(train) > _ROWS_TO_CHECK:
            rows = np.random.default_rng(0).choice(train, _ROWS_TO_CHECK, replace=False)
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                trainer = Trainer(self.seed, self.training_rows(np.sort(rows)))
                fit = self.fit(trainer, method=method, **keywords)
        for model in models_of(fit or self.fit(method=method, **keywords)).values():
            check_can_be_stored(model, method)

    def training_rows(self, rows: np.ndarray | None = None) -> Dataset:
        rows = self.split.train if rows is None else rows
        size = len(rows) * self.features[:1].nbytes
        check_fits(size, f"a copy of {len(rows):,} training rows", message("lower {train_size}"))
        labels: Any = self.labels[rows]
        return replace(self.data.dataset, features=self.features[rows], labels=labels, split=None)

    def release(self) -> None:
        """Free the kernel matrices."""
        self.__dict__.pop("trainer", None)
        self._database_values.clear()

    def kind_of_codes(self, fit: Fit) -> Literal["learned", "re-encoded"]:
        """Which codes the database holds. Not every method has learned ones."""
        return "learned" if self.learned and fit.codes is not None else "re-encoded"

    def database_codes(self, fit: Fit, reuse: bool = True) -> dict[ViewName, np.ndarray]:
        """Each view's. With `reuse`, the database's kernel features are kept for the next model."""
        return {view: self._codes(fit, view, reuse) for view in self.data.views}

    def score(self, fit: Fit, database_codes: dict[ViewName, np.ndarray] | None = None) -> Scores:
        """With several views, the mean over all directions."""
        rankings = self.rankings(fit, database_codes or self.database_codes(fit))
        return mean_scores({name: self.scoring(ranking) for name, ranking in rankings.items()})

    def rankings(self, fit: Fit, database_codes: dict[ViewName, np.ndarray]) -> dict[str, Ranking]:
        """One for each direction."""
        queries, relevance = self._queries(fit, encode), self._relevance()
        return {
            f"{asking} to {found}": Ranking(queries[asking], database_codes[found], *relevance)
            for asking, found in self.data.directions
        }

    def asymmetric_map(self, fit: Fit, database_codes: dict[ViewName, np.ndarray]) -> float:
        values, rest = self._queries(fit, project), (*self._relevance(), *self.scoring[:2])
        return fmean(
            asymmetric_mean_average_precision(values[asking], database_codes[found], *rest)
            for asking, found in self.data.directions
        )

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

    def chance(self) -> float:
        """The precision of a random ranking."""
        queries, database = (np.zeros((len(rows), 1), np.uint8) for rows in self.split[1:])
        return self.scoring(Ranking(queries, database, *self._relevance())).chance

    def _relevance(self) -> tuple[Labels, Labels]:
        return self.relevance[self.split.query], self.relevance[self.split.database]

    def _queries(self, fit: Fit, apply: Callable[..., Any]) -> dict[ViewName, np.ndarray]:
        rows = self.data.apart(self.features[self.split.query])
        return {view: apply(model, rows[view]) for view, model in models_of(fit).items()}

    def _codes(self, fit: Fit, view: ViewName, reuse: bool) -> np.ndarray:
        model, codes = models_of(fit)[view], cast(Any, fit.codes)
        if self.kind_of_codes(fit) == "learned":
            return (codes[view] if view else codes)[self.relevance.labelled[self.split.train]]
        if reuse and np.array_equal(self.split.train, self.split.database):
            return self.trainer.encode(model, view)
        if reuse and isinstance(model.function, KernelHash):
            values = self._kernel_features(model.function, view)
            if values is not None:
                return encode_kernel_features(model.function, values)
        starts = range(_ROWS_AT_ONCE, len(self.split.database), _ROWS_AT_ONCE)
        parts = (self.features[rows] for rows in np.split(self.split.database, starts))
        return np.concatenate([encode(model, self.data.apart(part)[view]) for part in parts])

    def _kernel_features(self, function: KernelHash, view: ViewName) -> jax.Array | None:
        if self._database_values.get(view, [None])[0] is not function.kernel:
            self._database_values.pop(view, None)
            size = 8 * len(self.split.database) * sum(function.kernel.anchors.shape)
            if size > free_on_device(default_device()):
                return None
            rows = for_device(self.data.apart(self.features[self.split.database])[view])
            self._database_values[view] = function.kernel, kernel.apply(function.kernel, rows)
        return self._database_values[view][1]
