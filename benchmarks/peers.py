"""What a user could write in PyTorch, on the same device: the rivals of `benchmarks.device`."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy.linalg import hadamard
from torch import Tensor
from torch.nn import functional

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
_SIGNS = torch.float16 if DEVICE == "cuda" else torch.float32  # a CPU is slower in half precision
_ROWS, _PAIRS = (1 << 18, 1 << 28) if DEVICE == "cuda" else (1 << 11, 1 << 22)  # at a time

Encoder = Callable[[Tensor], Tensor]


def place(array: np.ndarray) -> Tensor:
    return torch.from_numpy(array).to(DEVICE)


def _unit_blocks(features: np.ndarray) -> Iterator[Tensor]:
    for start in range(0, len(features), _ROWS):
        yield functional.normalize(place(features[start : start + _ROWS]).float())


def _kernel(anchors: Tensor, gamma: Tensor, rows: Tensor) -> Tensor:
    offsets = -gamma * (1 + anchors.square().sum(1))
    return torch.addmm(offsets, rows, 2 * gamma * anchors.T).exp_()


def _moved_anchors(rows: Tensor, classes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Two steps of k-means within each class, and the kernel's gamma."""
    anchors = rows[:count]
    gamma = 1 / (0.4 * 2 * anchors.var(0).sum())
    for _ in range(2):
        closeness = rows @ anchors.T - anchors.square().sum(1) / 2
        nearest = closeness.masked_fill_(classes[:, None] != classes[:count], -1e9).argmax(1)
        sizes = nearest.bincount(minlength=count)[:, None]
        sums = torch.zeros_like(anchors).index_add_(0, nearest, rows)
        anchors = torch.where(sizes > 0, sums / sizes, anchors)
    return anchors, gamma


def boost(features: np.ndarray, classes: np.ndarray, bits: int, runs: int = 3) -> Encoder:
    """S2DHMLR with boosting by balance, from one Gram product and one Cholesky factor."""
    alpha, beta, lam = 1.0, 1e-5, 0.01
    torch.manual_seed(0)
    sample = np.random.default_rng(0).permutation(len(features))[:10_240]
    rows = torch.cat(list(_unit_blocks(features[sample])))
    kernel = partial(_kernel, *_moved_anchors(rows, place(classes[sample]), 1000))
    values = torch.cat([kernel(block) for block in _unit_blocks(features)])
    values -= (mean := values.mean(0))
    gram = (values.T @ values).double()
    factor = torch.linalg.cholesky(gram + lam * torch.eye(len(gram), device=DEVICE))

    labels = functional.one_hot(place(classes).long()).float().T
    codes = torch.randint(2, (runs, bits, len(features)), device=DEVICE) * 2.0 - 1
    fitted, others = torch.zeros_like(codes), 1 - torch.eye(bits, device=DEVICE)
    for iteration in range(5):
        strengths, axes = torch.linalg.eigh((codes @ codes.mT).double())
        moments = axes.mT @ ((1 + alpha) * codes @ labels.T).double()
        weights = (axes @ (moments / (strengths[..., None] + alpha * labels.sum(1) + lam))).float()
        target = (1 + alpha) * weights @ labels + beta * fitted
        coupling, before = weights @ weights.mT * others, codes.clone()
        for bit in 3 * list(range(bits)):
            pull = target[:, bit] - (coupling[:, bit, None] @ codes)[:, 0]
            codes[:, bit] = torch.where(pull >= 0, 1.0, -1.0)
        if iteration and torch.equal(codes, before):
            break
        intercept = codes.mean(2).ravel()
        moments = (codes.flatten(0, 1) @ values).T.double()
        projection = torch.cholesky_solve(moments, factor).float()
        fitted = torch.addmm(intercept[:, None], projection.T, values.T).view_as(codes)
    best = intercept.abs().argsort()[:bits]
    projection, offset = projection[:, best], (intercept - mean @ projection)[best]
    return finished(lambda rows: torch.addmm(offset, kernel(rows), projection))


def csq(features: np.ndarray, classes: np.ndarray, bits: int, steps: int) -> Encoder:
    """CSQ's loss on one hidden layer, with the batches, noise and optimiser of our own head."""
    torch.manual_seed(0)
    rows = torch.cat(list(_unit_blocks(features)))
    mean, scale = rows.mean(0), rows.var(0).mean().rsqrt()
    rows = (rows - mean) * scale
    wanted = place(hadamard(bits, np.float32)[1:][classes] > 0).float()
    layers = torch.nn.Linear(rows.shape[1], 1000), torch.nn.ReLU(), torch.nn.Linear(1000, bits)
    network = torch.nn.Sequential(*layers).to(DEVICE)
    optimiser = torch.optim.AdamW(network.parameters(), 3e-3, (0.9, 0.99), 1e-8, 0.1, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min(20 * (step + 1) / steps, 1) * (1 - step / steps)
    )
    noise = 0.3 * min(10_000 / len(rows), 1) * torch.randn(4096, rows.shape[1], device=DEVICE)
    for batch in torch.randint(len(rows), (steps, 256), device=DEVICE):
        outputs = network(rows[batch] + noise[torch.randint_like(batch, len(noise))])
        loss = functional.binary_cross_entropy_with_logits(2 * outputs, wanted[batch])
        optimiser.zero_grad()
        (loss + 1e-3 * (outputs.tanh().abs() - 1).square().mean()).backward()
        optimiser.step()
        schedule.step()
    network.requires_grad_(False)
    return finished(lambda rows: network((rows - mean) * scale))


def finished(encoder: Encoder) -> Encoder:
    if DEVICE == "cuda":
        torch.cuda.synchronize()
    return encoder


def encode(encoder: Encoder, features: np.ndarray) -> np.ndarray:
    """Packed codes on the host, from features on the host."""
    ones = torch.cat([encoder(block) >= 0 for block in _unit_blocks(features)])
    return np.packbits(ones.cpu().numpy(), axis=1, bitorder="little")


def as_signs(codes: np.ndarray) -> Tensor:
    """Packed codes as ±1 on the device, which is how this rival keeps them."""
    return place(np.unpackbits(codes, axis=1)).to(_SIGNS) * 2 - 1


def _chunks(queries: Tensor, items: int) -> tuple[Tensor, ...]:
    return queries.split(max(_PAIRS // items, 16))


def search(queries: Tensor, database: Tensor, k: int) -> tuple[np.ndarray, np.ndarray]:
    found = [(part @ database.T).topk(k) for part in _chunks(queries, len(database))]
    products, rows = (torch.cat(parts).cpu().numpy() for parts in zip(*found, strict=True))
    return (queries.shape[1] - products) / 2, rows


def mean_average_precision(
    queries: Tensor, database: Tensor, query_classes: Tensor, classes: Tensor
) -> float:
    """With ties in the database's order."""
    ranks, scores = torch.arange(1, len(database) + 1, device=DEVICE), []
    chunks = (_chunks(whole, len(database)) for whole in (queries, query_classes))
    for part, own in zip(*chunks, strict=True):
        order = (part @ database.T).neg_().to(torch.int8).argsort(stable=True)
        hits = classes[order] == own[:, None]
        scores.append((hits * hits.cumsum(1) / ranks).sum(1) / hits.sum(1).clamp(1))
    return torch.cat(scores).mean().item()
