"""A trial: fit on the training rows, and score on the validation queries."""

import time

import numpy as np
from optuna import Trial

from jaxhash.experiment.space import Space
from jaxhash.experiment.study import Objective, Params
from jaxhash.experiment.task import Task

_BALANCE_ROWS = 20_000


def make_objective(validation: Task, space: Space, bits: int, metric: str) -> Objective:
    def objective(params: Params, trial: Trial) -> float:
        start = time.perf_counter()
        fit = validation.fit(bits=bits, **space.keywords(params))
        codes = validation.database_codes(fit)
        scores = validation.score(fit, codes)
        sample = np.vstack([x[:: -(-len(x) // _BALANCE_ROWS)] for x in codes.values()])
        ones = np.unpackbits(sample, axis=1, count=bits, bitorder="little").mean(0)
        attributes = {
            "map": scores.map,
            **{f"map, {name}": score for name, score in scores.by_direction.items()},
            "precision": scores.precision,
            "precision_radius_2": scores.radius_2,
            "bit_balance": float(1 - np.abs(2 * ones - 1).mean()),  # 1 if every bit splits evenly
            "constant_bits": int(np.sum((ones == 0) | (ones == 1))),
            "seconds": time.perf_counter() - start,
        }
        for name, value in attributes.items():
            trial.set_user_attr(name, value)
        return attributes[metric]

    return objective
