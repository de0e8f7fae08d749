"""One split of a data set, to be fitted and scored many times."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxhash.base.checks import for_device
from jaxhash.base.draws import SplitDraw
from jaxhash.base.errors import InputError
from jaxhash.base.memory import available, check_fits
from jaxhash.collection.evaluation import first_results
from jaxhash.data import Dataset, Split
from jaxhash.data.labels import Labels
from jaxhash.models.fitting import Fit, Trainer, encode_kernel_features
from jaxhash.models.model import Model, encode, project
from jaxhash.retrieval import asymmetric_mean_average_precision
from jaxhash.retrieval.ranking import Ranking
from jaxhash.retrieval.scores import Scores, Scoring
from jaxhash.solvers import kernel
from jaxhash.training.functions import KernelHash

if TYPE_CHECKING:
    from jaxhash.experiment.protocol import Protocol

_ROWS_AT_ONCE = 32_768
_MOST_FOR_FIRST_RESULTS = 2000, 200_000  # queries, and database rows


class Task:
    """Training sees `labels`, on the training rows alone. `relevance` judges the rankings.

    Nothing says whether a row with no label is a hit or a miss. So of the split as it was `drawn`,
    such rows stay among the training rows, and leave the queries and the database.
    """

    def __init__(
        self,
        data: "Protocol",
        relevance: Labels,
        split: Split,
        seed: int,
        scoring: Scoring,
        learned: bool,
    ) -> None:
        self.data, self.features, self.labels, self.relevance = (
            data,
            data.features,
            data.labels,
            relevance,
        )
        self.drawn, self.seed, self.scoring, self.learned = split, seed, scoring, learned
        self.split = Split(split.train, *(rows[relevance.labelled[rows]] for rows in split[1:]))
        for name in ("query", "database"):
            if not len(getattr(self.split, name)):
                raise InputError(f"no {name} row has a label: draw other queries with --queries")
        self._database_values: tuple[Any, jax.Array] | None = None

    @cached_property
    def trainer(self) -> Trainer:
        return Trainer(self.seed, self.training_rows())

    def fit(self, trainer: Trainer | None = None, **keywords: Any) -> Fit:
        """With the task's own trainer, unless another is given."""
        if not self.data.may_standardize and keywords.get("standardize", "auto") == "auto":
            keywords["standardize"] = False
        return (trainer or self.trainer).fit(progress=False, **keywords)

    def training_rows(self) -> Dataset:
        rows = self.split.train
        size = len(rows) * self.features[:1].nbytes
        check_fits(size, f"a copy of {len(rows):,} training rows", "lower --train-size")
        labels: Any = self.labels[rows]
        return replace(self.data.dataset, features=self.features[rows], labels=labels, split=None)

    def release(self) -> None:
        """Free the kernel matrices."""
        self.__dict__.pop("trainer", None)
        self._database_values = None

    def ranks_learned_codes(self, fit: Fit) -> bool:
        return self.learned and fit.codes is not None

    def database_codes(self, fit: Fit, reuse: bool = True) -> np.ndarray:
        """With `reuse`, the database's kernel features are kept for the next model."""
        if self.ranks_learned_codes(fit):
            return np.asarray(fit.codes)[self.relevance.labelled[self.split.train]]
        if reuse and np.array_equal(self.split.train, self.split.database):
            return self.trainer.encode(fit.model)
        function = fit.model.function
        if reuse and isinstance(function, KernelHash):
            values = self._kernel_features(function)
            if values is not None:
                return encode_kernel_features(function, values)
        starts = range(_ROWS_AT_ONCE, len(self.split.database), _ROWS_AT_ONCE)
        parts = np.split(self.split.database, starts)
        return np.concatenate([encode(fit.model, self.features[rows]) for rows in parts])

    def score(self, fit: Fit, database_codes: np.ndarray | None = None) -> Scores:
        database = self.database_codes(fit) if database_codes is None else database_codes
        queries = encode(fit.model, self.features[self.split.query])
        return self.scoring(Ranking(queries, database, *self._relevance()))

    def asymmetric_map(self, fit: Fit, database_codes: np.ndarray) -> float:
        values, (cutoff, ties, _) = (
            project(fit.model, self.features[self.split.query]),
            self.scoring,
        )
        return asymmetric_mean_average_precision(
            values, database_codes, *self._relevance(), cutoff, ties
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
        found = first_results(model, *features, *labels)  # type: ignore[arg-type]
        searches = {name: scores._asdict() for name, scores in found.items()}
        return {"queries": len(parts[0]), "database_size": len(parts[1]), "searches": searches}

    def chance(self) -> float:
        """The precision of a random ranking."""
        queries, database = (np.zeros((len(rows), 1), np.uint8) for rows in self.split[1:])
        return self.scoring(Ranking(queries, database, *self._relevance())).chance

    def _relevance(self) -> tuple[Labels, Labels]:
        return self.relevance[self.split.query], self.relevance[self.split.database]

    def _kernel_features(self, function: KernelHash) -> jax.Array | None:
        if self._database_values is None or self._database_values[0] is not function.kernel:
            self._database_values = None
            if 8 * len(self.split.database) * sum(function.kernel.anchors.shape) > available():
                return None
            rows = for_device(self.features[self.split.database])
            self._database_values = function.kernel, kernel.apply(function.kernel, rows)
        return self._database_values[1]
