"""mAP against a matmul, and against a NumPy loop of stable sorts."""

from functools import partial

import numpy as np

import jaxhash
from benchmarks.timing import measure
from benchmarks.workload import Workload
from tests.reference import stable_map


def run(workload: Workload) -> list[list[str]]:
    codes = [jaxhash.encode(workload.model, rows) for rows in (workload.queries, workload.features)]
    arrays = *codes, workload.query_labels, workload.labels
    rows = [["mAP", "seconds", "matmuls", "times as fast as NumPy", "compilation"]]
    for ties, k in (("expected", None), ("expected", 5000), ("index", None), ("index", 5000)):
        work = partial(jaxhash.mean_average_precision, *arrays, k, ties)
        timing, plain = measure(work, repeats=3), measure(work, partial(stable_map, *arrays, k))
        figures = f"{timing.seconds:.3f}", f"{timing.ratio:.2f}", f"{1 / plain.ratio:.1f}"
        rows.append([f"ties {ties}, k = {k or 'all'}", *figures, f"{timing.compilation:.1f} s"])
    tags = np.random.default_rng(0).random((sum(map(len, codes)), 80)) < 0.04
    tagged = *codes, *np.split(tags, [len(codes[0])])
    for name, score, given in (
        ("MAP@R", partial(jaxhash.mean_average_precision, k="R"), arrays),
        ("Recall@10", partial(jaxhash.recall_at_k, k=10), arrays),
        ("NDCG", jaxhash.ndcg, arrays),
        ("NDCG, with 80 tags", jaxhash.ndcg, tagged),
    ):
        timing = measure(partial(score, *given), partial(jaxhash.mean_average_precision, *given))
        rows.append(
            [f"{name}, {timing.ratio:.2f} times mAP's time", f"{timing.seconds:.3f}", *[""] * 3]
        )
    return rows
