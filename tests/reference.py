"""The maths in float64 NumPy and SciPy, as plainly as possible. It imports nothing of ours.

The orientation is the paper's: V is m × n, Y is c × n, H is L × n, W is L × c and P is m × L.
"""

import numpy as np
from scipy.linalg import solve_sylvester
from scipy.spatial.distance import cdist, pdist


def sgn(values):
    return np.where(values >= 0, 1.0, -1.0)


def unit_rows(rows):
    rows = np.asarray(rows, float)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def kernel_features(rows, anchors, width=1.0):
    """V, not yet centred."""
    rows, anchors = unit_rows(rows), unit_rows(anchors)
    squares = np.sum(anchors**2, 1)[:, None] + np.sum(rows**2, 1) - 2 * anchors @ rows.T
    return np.exp(-squares / (width * pdist(anchors, "sqeuclidean").mean()))


def update_w(H, Y, alpha, lam):
    return solve_sylvester(H @ H.T, alpha * Y @ Y.T + lam * np.eye(len(Y)), (1 + alpha) * H @ Y.T)


def dcc(H, W, M, sweeps):
    H = H.copy()
    for _ in range(sweeps):
        for bit in range(len(H)):
            others = np.arange(len(H)) != bit
            H[bit] = sgn(M[bit] - H[others].T @ (W[others] @ W[bit]))
    return H


def update_h(H, W, P, b, V, Y, alpha, beta, sweeps=3):
    return dcc(H, W, (1 + alpha) * W @ Y + beta * (P.T @ V + b[:, None]), sweeps)


def update_p(H, V, lam):
    b = H.mean(1)
    return np.linalg.solve(V @ V.T + lam * np.eye(len(V)), V @ (H.T - b)), b


def objective(H, W, P, b, V, Y, alpha, beta, lam):
    labels = np.sum((Y - W.T @ H) ** 2) + alpha * np.sum((H - W @ Y) ** 2) + lam * np.sum(W**2)
    return labels + beta * (np.sum((H - P.T @ V - b[:, None]) ** 2) + lam * np.sum(P**2))


def s2dhmlr(H, V, Y, alpha=1.0, beta=1e-5, lam=0.01, iterations=5):
    P, b = np.zeros((len(V), len(H))), np.zeros(len(H))
    for _ in range(iterations):
        W = update_w(H, Y, alpha, lam)
        H = update_h(H, W, P, b, V, Y, alpha, beta)
        P, b = update_p(H, V, lam)
    return H, W, P, b


def hamming(queries, database):
    bits = [np.unpackbits(np.asarray(codes), axis=1) for codes in (queries, database)]
    return cdist(*bits, "cityblock").astype(int)


def average_precision(relevant, k=None):
    """Of one ranking, given as whether each item in turn is relevant."""
    ranks = np.flatnonzero(np.asarray(relevant)[:k]) + 1
    return np.mean(np.arange(1, len(ranks) + 1) / ranks) if len(ranks) else 0.0


def stable_map(queries, database, query_ids, database_ids, k=None):
    """mAP as most published code has it: a stable sort for each query."""
    queries, database = (np.pad(x, ((0, 0), (0, -x.shape[1] % 4))) for x in (queries, database))
    scores = []
    for code, label in zip(queries.view(np.uint32), query_ids, strict=True):
        distances = np.bitwise_count(database.view(np.uint32) ^ code).sum(1, dtype=np.uint16)
        order = np.argsort(distances, kind="stable")[:k]
        scores.append(average_precision(database_ids[order] == label))
    return np.mean(scores)
