"""Whether, and how, to standardise a table's columns.

No one rule suits every table. A cheap look at a sample finds those whose columns differ in scale,
so embeddings pay almost nothing. For those tables, a quick stand-in for the method then scores each
way of scaling on labelled rows. All of it is NumPy, so nothing is compiled.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxhash.base.draws import ModelDraw
from jaxhash.base.scaling import Scaling, scale_rows, unit_rows
from jaxhash.methods.method import Method
from jaxhash.methods.training_set import TrainingSet
from jaxhash.models.model import Geometry, Model

_SAMPLE_VALUES = 1 << 19  # at which a table is first looked at
_STATISTICS_VALUES = 1 << 24
_JUDGED_ROWS, _QUERIES, _ANCHORS, _RIDGE = 1500, 600, 400, 0.01
_FEWEST_JUDGED = 20
_NARROW = 100  # columns, up to which a single one may matter
_CLEAR_GAIN = 0.005  # in mAP, without which the simpler candidate stays
_CLIP = 3.0  # robust deviations
_NO_LIMIT = 1e15


class Judge(NamedTuple):
    """What kind of method the scaling is for."""

    supervised: bool
    linear: bool

    @classmethod
    def of(cls, method: Method) -> "Judge":
        return cls(method.supervised, method.linear or not method.supervised)


def sample_size(columns: int) -> int:
    return max(_SAMPLE_VALUES // columns, 256)


def columns_differ_in_scale(rows: np.ndarray) -> bool:
    """Whether a few columns hold most of the variance, or some are far smaller than the largest."""
    rows = rows.astype(np.float64)
    lowest, ranges = rows.min(0), np.ptp(rows, axis=0)
    if not (varies := ranges > 0).any():
        return False
    deviations, ranges, columns = rows.std(0)[varies], ranges[varies], int(varies.sum())
    shares = (deviations / deviations.max()) ** 2
    if shares.sum() ** 2 / (shares**2).sum() < min(0.55 * columns, 8):
        return True
    # A column that is mostly zero, as a pixel at the edge is, has a small deviation in any unit.
    is_dense, large = (rows == lowest).mean(0)[varies] < 0.5, -1 - min(columns // 10, 7)
    sizes = np.where(
        is_dense, deviations / np.sort(deviations)[large], 5 * ranges / np.sort(ranges)[large]
    )
    if columns <= _NARROW:
        return bool((sizes < 0.25).any())
    return bool((sizes < 0.1).mean() > 0.25 or (is_dense & (sizes < 0.01)).mean() > 0.01)


def choose_scaling(
    data: TrainingSet, judge: Judge, forced: bool, normalize: bool | None
) -> Scaling | None:
    """The best way to standardise, or None if the features are as good as they are.

    `normalize` says whether rows must end at unit length, and None leaves that open.
    """
    columns = data.features.shape[1]
    rows = data.fetch(data.sample(sample_size(columns), ModelDraw.SCALING))
    if not (forced or columns_differ_in_scale(rows)):
        return None
    rows = data.fetch(data.sample(max(_STATISTICS_VALUES // columns, 1024), ModelDraw.SCALING))
    candidates: list[Any] = [] if forced else [np.array(normalize is not False)]
    if normalize is None and judge.linear:  # whose bits ignore most of a row's length anyway
        normalize = columns > 2
    for statistics in _statistics(rows.astype(np.float64)):
        fields: list[Any] = [np.asarray(field, np.float32) for field in statistics]
        for unit in (True, False) if normalize is None else (normalize,):
            candidates.append(Scaling(*fields, unit_rows=np.array(unit)))  # type: ignore[misc, arg-type]
    labelled = data.labelled() if data.class_counts[0] >= _FEWEST_JUDGED else None
    if labelled is None:
        best = 0 if forced or not _needs_it_without_labels(rows) else 1
    else:
        judged = labelled.subset(labelled.sample_by_class(_JUDGED_ROWS, ModelDraw.SCALING))
        if judged.related is not None:  # or a row that is left out would be predicted from its copy
            firsts = np.unique(judged.related, return_index=True)[1]
            judged = judged.subset(firsts) if len(firsts) >= _FEWEST_JUDGED else judged
        scores = [_score(scale_rows(judged.features, x), judged, judge) for x in candidates]
        best = int(np.argmax(data.broadcast(np.array(scores) >= max(scores) - _CLEAR_GAIN)))
    return candidates[best] if isinstance(candidates[best], Scaling) else None


def describe_scaling(model: Model | dict[str, Model]) -> str | None:
    if isinstance(model, dict):
        lines = {view: describe_scaling(each) for view, each in model.items()}
        return "; ".join(f"{view}: {line}" for view, line in lines.items() if line) or None
    if not isinstance(scaling := Geometry.of(model).normalize, Scaling):
        return None
    clipped = ", with outliers clipped" * bool(scaling.limit < _NO_LIMIT / 2)
    rows = f"rows are {'' if unit_rows(scaling) else 'not '}scaled to unit length"
    return f"the columns are standardised{clipped}, and {rows}"


def _statistics(rows: np.ndarray) -> list[tuple[Any, Any, float]]:
    """The plain centre, spread and limit. If outliers sway those, also ones that ignore them."""
    mean, deviation, median = rows.mean(0), rows.std(0), np.median(rows, 0)
    varies = deviation > np.maximum(1e-7 * np.abs(mean), 1e-30)
    plain = mean, np.where(varies, deviation, np.maximum(np.abs(mean), 1)), _NO_LIMIT
    gaps = np.abs(rows - median)
    typical = np.median(gaps, 0)
    usual = (gaps <= 8 * typical) | (typical == 0)  # which leaves out markers for missing data
    spread = rows.std(0, where=usual)
    spread = np.where(varies & (spread > 0), spread, plain[1])
    if (plain[1] < 1.5 * spread).all():
        return [plain]
    return [plain, (rows.mean(0, where=usual), spread, _CLIP)]


def _needs_it_without_labels(rows: np.ndarray) -> bool:
    """Whether the scales differ tenfold, and do not just fall as principal components' do."""
    rows = rows[:, np.ptp(rows, axis=0) > 0].astype(np.float64)
    deviations = rows.std(0)
    are_centred = np.median(np.abs(rows.mean(0)) / deviations) < 0.2
    fall = (deviations[1:] < 1.1 * deviations[:-1]).mean() > 0.8 if len(deviations) > 8 else False
    return deviations.max() > 10 * np.quantile(deviations, 0.1) and not (are_centred and fall)


def _score(rows: np.ndarray, judged: TrainingSet, judge: Judge) -> float:
    """The mAP of the rows among themselves: as they are, or after a ridge regression."""
    labels = judged.labels.matrix[:, np.flatnonzero(judged.labels.sizes)].astype(np.float32)
    rows = rows.astype(np.float64) - rows.mean(0, dtype=np.float64)
    sides = [rows[:_QUERIES], rows]
    if judge.supervised:
        values = rows / np.maximum(rows.std(0), 1e-300) if judge.linear else _kernel_values(rows)
        left_out, fitted = _predictions(values, labels.toarray())
        # If both sides were left out, rows with the same features would be told apart by label.
        sides = [left_out[:_QUERIES], fitted]
    if judge.supervised or rows.shape[1] > 1:  # a bit is a sign, so codes see only directions
        sides = [scale_rows(side, np.array(True)) for side in sides]
    distances = _squared_distances(*sides)
    np.fill_diagonal(distances, -np.inf)
    relevant = (labels[:_QUERIES] @ labels.T).toarray() > 0
    hits = np.take_along_axis(relevant, np.argsort(distances)[:, 1:], 1)
    precisions = hits * hits.cumsum(1) / np.arange(1, len(rows))
    return float(np.mean(precisions.sum(1) / np.maximum(hits.sum(1), 1)))


def _kernel_values(rows: np.ndarray) -> np.ndarray:
    distances = _squared_distances(rows, rows[:_ANCHORS])
    return np.exp(-distances / max(distances.mean(), 1e-300))


def _predictions(values: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's centred labels, as a regression predicts them without that row, and with it."""
    if values.shape[1] > _ANCHORS:  # a wide table is first reduced to its principal components
        left, sizes, _ = np.linalg.svd(values, full_matrices=False)
        values = (left * sizes)[:, : min(_ANCHORS, len(values) // 2)]
    values, labels = values - values.mean(0), labels - labels.mean(0)
    inverse = values @ np.linalg.inv(values.T @ values + _RIDGE * np.eye(values.shape[1]))
    leverage = np.minimum(np.vecdot(inverse, values) + 1 / len(values), 1 - 1e-6)[:, None]
    fitted = inverse @ (values.T @ labels)
    return (fitted - leverage * labels) / (1 - leverage), fitted


def _squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = np.vecdot(first, first)[:, None] + np.vecdot(second, second)
    return np.maximum(squares - 2 * first @ second.T, 0)
