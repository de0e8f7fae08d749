"""mAP on labels as users have them: few, partial, wrong, rare, unseen, or of very many classes.

python -m benchmarks.situations FOLDER, where FOLDER holds the four feature files below.
Each score is stored as it is measured, so the same command resumes.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxhash
from benchmarks.saved import Saved, arguments
from jaxhash.base.text import as_value, markdown_table
from jaxhash.data.labels import as_labels
from jaxhash.store.evaluation import ClassifierSearch

FILES = {
    "CLINC": "clinc150-minilm.npz",
    "CIFAR": "cifar10-resnet18.npz",
    "COCO": "coco40k-resnet18.npz",
    "Omniglot": "omniglot-resnet18.npz",
}
RIVAL = "floats and a classifier"
COLUMNS = (
    "floats",
    RIVAL,
    "pca-itq",
    "sdh",
    "s2d-boost, published kernel",
    "s2d-boost",
    "s2d-refine",
    "s2d-open",
)
# For labels that are wrong or rare. "+" sets an option of the method.
TROUBLE = (RIVAL, "sdh", "greedyhash", "dtsh", "s2d-boost + favour_rare=0", "s2d-boost")
TROUBLE += ("s2d-boost + correct_labels=True", "s2d-refine", "s2d-refine + correct_labels=True")
QUERIES = 1000
_EVALUATION_ALPHABETS = 964  # Omniglot's first id among them


class Situation(NamedTuple):
    """Training rows, and others, of which the first are the queries and the rest the database."""

    features: np.ndarray
    labels: np.ndarray
    others: np.ndarray
    relevance: np.ndarray


def seen(data: jaxhash.Dataset, seed: int, rows: int, labelled: int | None = None) -> Situation:
    train, rest = np.split(np.random.default_rng(seed).permutation(len(data.labels)), [rows])
    labels = data.labels[train]
    if labelled is not None:
        labels = labels[:, None] == np.unique(labels)
        labels[labelled:] = False
    return Situation(data.features[train], labels, data.features[rest], data.labels[rest])


def mislabelled(situation: Situation, seed: int, share: float) -> Situation:
    """With this share of the training labels changed to another class.

    Up to a fifth, half of them go to the class whose mean is nearest. The others go anywhere.
    """
    generator, labels = np.random.default_rng([seed, 1]), situation.labels.copy()
    classes = labels.max() + 1
    rows = generator.permutation(len(labels))[: round(share * len(labels))]
    means = np.stack([situation.features[labels == x].mean(0, dtype="f4") for x in range(classes)])
    nearest = np.linalg.norm(means[:, None] - means, axis=2).argsort(1)[:, 1]
    similar, others = np.split(rows, [len(rows) // 2 if share <= 0.2 else 0])
    labels[similar] = nearest[labels[similar]]
    labels[others] = (labels[others] + generator.integers(1, classes, len(others))) % classes
    return situation._replace(labels=labels)


def rare(situation: Situation, seed: int, skewed: bool) -> Situation:
    """With the training classes thinned geometrically, and if `skewed` the other rows too.

    The smallest keeps a hundredth of its rows, or with more than 20 classes a thirtieth.
    """
    classes = situation.labels.max() + 1
    shares = np.geomspace(1, 1 / 100 if classes <= 20 else 1 / 30, classes)
    shares = np.random.default_rng([seed, 2]).permutation(shares)

    def thinned(features: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        members = (np.flatnonzero(labels == x) for x in range(classes))
        kept = [x[: max(round(y * len(x)), 2)] for x, y in zip(members, shares, strict=True)]
        rows = np.random.default_rng([seed, 3]).permutation(np.concatenate(kept))
        return features[rows], labels[rows]

    return Situation(
        *thinned(*situation[:2]), *(thinned(*situation[2:]) if skewed else situation[2:])
    )


def unseen(data: jaxhash.Dataset, seed: int, first_left_out: int | None = None) -> Situation:
    """A random third of the classes, or those from the given id on, are left out of training.

    A class that most rows have stays, since nearly every pair would be relevant by it.
    """
    generator, labels = np.random.default_rng(seed), data.labels
    order = generator.permutation(len(labels))
    classes = labels.shape[1] if labels.ndim == 2 else labels.max() + 1
    rare = np.flatnonzero(labels.mean(0) < 0.5) if labels.ndim == 2 else classes
    out = generator.choice(rare, classes // 3, replace=False)
    out = out if first_left_out is None else np.arange(first_left_out, classes)
    relevance = labels[:, out] if labels.ndim == 2 else labels
    left_out = relevance.any(1) if labels.ndim == 2 else np.isin(labels, out)
    train, rest = order[~left_out[order]][:20_000], order[left_out[order]]
    return Situation(data.features[train], labels[train], data.features[rest], relevance[rest])


def identities(seed: int, classes: int, loud: float = 1.5) -> Situation:
    """Three rows a class train. Noise has deviation 0.4, but `loud` in half of the directions."""
    generator = np.random.default_rng(seed)
    centres, deviations = generator.normal(size=(classes, 128)), np.repeat([0.4, loud], 64)
    rotation = np.linalg.qr(generator.normal(size=(128, 128)))[0]

    def rows(ids: np.ndarray) -> np.ndarray:
        noise = deviations * generator.normal(size=(len(ids), 128))
        return ((centres[ids] + noise) @ rotation).astype(np.float32)

    train = generator.permutation(np.repeat(np.arange(classes), 3))
    rest = np.concatenate([generator.choice(classes, QUERIES, replace=False), np.arange(classes)])
    return Situation(rows(train), train, rows(rest), rest)


def situations(folder: Path) -> dict[str, tuple[int, Callable[[int], Situation]]]:
    """Each one's code length, and what draws it from a seed."""
    data = {name: jaxhash.load_dataset(folder / file) for name, file in FILES.items()}
    return {
        "CLINC, few": (32, partial(seen, data["CLINC"], rows=2000)),
        "CIFAR, few": (32, partial(seen, data["CIFAR"], rows=5000)),
        "CLINC, partial": (32, partial(seen, data["CLINC"], rows=10_000, labelled=1000)),
        "CIFAR, partial": (32, partial(seen, data["CIFAR"], rows=10_000, labelled=1000)),
        "CLINC, fresh": (32, partial(seen, data["CLINC"], rows=10_000)),
        "CIFAR, fresh": (32, partial(seen, data["CIFAR"], rows=10_000)),
        "CLINC, unseen": (32, partial(unseen, data["CLINC"])),
        "COCO, unseen": (32, partial(unseen, data["COCO"])),
        "Omniglot, unseen": (
            64,
            partial(unseen, data["Omniglot"], first_left_out=_EVALUATION_ALPHABETS),
        ),
        "Identities, 4,000": (64, partial(identities, classes=4000)),
        "Identities, 4,000, plain noise": (64, partial(identities, classes=4000, loud=0.4)),
        "Identities, 50,000": (64, partial(identities, classes=50_000)),
    }


def troubles(folder: Path) -> dict[str, tuple[int, Callable[[int], Situation]]]:
    """As `situations`, with wrong labels and with rare classes."""
    changes: dict[str, Any] = {
        f"{x:.0%} wrong": partial(mislabelled, share=x) for x in (0, 0.2, 0.4)
    }
    changes["rare, balanced"] = partial(rare, skewed=False)
    changes["rare, skewed"] = partial(rare, skewed=True)

    def draw(data: jaxhash.Dataset, change: Any, seed: int) -> Situation:
        return change(seen(data, seed, 10_000), seed)

    data = {name: jaxhash.load_dataset(folder / FILES[name]) for name in ("CLINC", "CIFAR")}
    return {f"{x}, {y}": (32, partial(draw, data[x], changes[y])) for x in data for y in changes}


def score(situation: Situation, column: str, bits: int, seed: int) -> float:
    if column.startswith("floats"):
        return exact_map(situation, column)
    method, *settings = column.replace(", published kernel", " + move_anchors=False").split(" + ")
    options = {name: as_value(text) for name, text in (x.split("=") for x in settings)}
    options |= {"bits": bits, "method": method}
    return new_items_map(
        jaxhash.fit(seed, situation.features, situation.labels, **options), situation
    )


def new_items_map(model: jaxhash.Model, situation: Situation) -> float:
    codes = np.split(jaxhash.encode(model, situation.others), [QUERIES])
    return jaxhash.mean_average_precision(*codes, *np.split(situation.relevance, [QUERIES]))


def exact_map(situation: Situation, search: str, cutoff: int | None = None) -> float:
    """That of the cosine of the features, or of the cosine plus a classifier's agreement."""
    rows = situation.others.astype(np.float32)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    if search != "floats":
        labels = as_labels(situation.labels)
        taught = situation.features[labels.labelled]
        scaling = jaxhash.fit(0, taught, bits=8, method="pca-rr", standardize=False)
        rows = ClassifierSearch(scaling, taught, labels[labels.labelled]).vectors(rows)
    (query_labels, relevance), scores = np.split(situation.relevance, [QUERIES]), []
    for distances, label in zip(-rows[:QUERIES] @ rows[QUERIES:].T, query_labels, strict=True):
        hits = relevance[:, label > 0].any(1) if label.ndim else relevance == label
        ranks = 1 + np.flatnonzero(hits[np.argsort(distances)[:cutoff]])
        scores.append(np.sum(np.arange(1, len(ranks) + 1) / ranks) / max(len(ranks), 1))
    return float(np.mean(scores))


def table(saved: Saved, rows: Any, columns: tuple[str, ...], seeds: int) -> str:
    lines = [["situation", "bits", *columns]]
    for name, (bits, draw) in rows.items():
        skipped = {"s2d-refine"} if "unseen" in name or "Identities" in name else set()
        skipped |= {RIVAL} if bits == 64 else set()  # which would take hours on so many classes
        idle = "favour_rare" if "wrong" in name else "correct_labels"
        lines.append([name, str(bits)])
        for column in columns:
            scores = [
                saved.get(
                    f"{name}: {column}, {seed}", lambda: score(draw(seed), column, bits, seed)
                )
                for seed in range(0 if column in skipped or idle in column else seeds)
            ]
            lines[-1].append(f"{np.mean(scores):.3f}" if scores else "")
    return markdown_table(lines)


def main() -> None:
    args = arguments("situations", FILES)
    saved = Saved(args.out)
    print(table(saved, troubles(args.folder), TROUBLE, args.seeds), end="\n\n", flush=True)
    print(table(saved, situations(args.folder), COLUMNS, args.seeds))


if __name__ == "__main__":
    main()
