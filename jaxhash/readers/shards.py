"""A folder of numbered files that together hold one data set."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from jaxhash.base.errors import InputError
from jaxhash.base.memory import check_fits
from jaxhash.data.dataset import Dataset, Split
from jaxhash.data.labels import Labels, as_labels, by_name
from jaxhash.readers.keys import Role, parse_key
from jaxhash.readers.messages import USE_NPY, listing, reworded


def find_shards(folder: Path, suffixes: Sequence[str]) -> tuple[list[Path], list[Path]]:
    """The files with the features, and any with only the labels, each in numerical order."""
    series = defaultdict(list)
    for path in folder.iterdir():
        start = re.match(r"([^\d._][^\d]*)?\d", path.name)
        if start and path.is_file() and path.name.removesuffix(".gz").endswith(tuple(suffixes)):
            series[f"{start[1] or ''}*{path.suffix}"].append(path)
    for paths in series.values():
        paths.sort(key=lambda path: [*map(int, re.findall(r"\d+", path.name)), 0])
    labels = [x for x in series if parse_key(x.split("*")[0]).role in (Role.LABELS, Role.Y)]
    others = [x for x in series if x not in labels]
    if len(others) > 1 or len(labels) > 1:
        raise InputError(
            f"the folder holds several series of files, {listing(sorted(series))}: give each a "
            "folder of its own, or name one file"
        )
    features, labelling = ([*series[x[0]]] if x else [] for x in (others, labels))
    if features and labelling and len(features) != len(labelling):
        raise InputError(
            f"it has {len(features)} files {others[0]} but {len(labelling)} {labels[0]}"
        )
    return features, labelling


def join_shards(paths: Sequence[Path], parts: Sequence[Dataset]) -> Dataset:
    first = parts[0]
    for path, part in zip(paths, parts, strict=True):
        if _outline(part) != _outline(first):
            raise InputError(f"{path.name} does not have the same columns as {paths[0].name}")
    check_fits(sum(part.features.nbytes for part in parts), "joining the files", USE_NPY)
    starts = np.cumsum([0, *(len(part.features) for part in parts)])
    splits = [
        [x + start for x in part.split or ()] for part, start in zip(parts, starts, strict=False)
    ]
    joined = replace(
        first,
        features=np.concatenate([part.features for part in parts]),
        ids=None if first.ids is None else np.concatenate([part.ids for part in parts]),  # type: ignore[misc]
        groups=None if first.groups is None else np.concatenate([x.groups for x in parts]),  # type: ignore[misc]
        split=first.split and Split(*map(np.concatenate, zip(*splits, strict=True))),
        notes=(f"joined {len(paths):,} files, from {paths[0].name} to {paths[-1].name}",),
    )
    notes = (*joined.notes, *(reworded(note, f"in {paths[0].name}: ") for note in first.notes))
    return replace(joined, notes=notes) if first.labels is None else _labelled(joined, parts, notes)


def _outline(part: Dataset) -> object:
    absent = (field is None for field in (part.labels, part.ids, part.split))
    return part.features.shape[1], part.feature_names, *absent


def _labelled(joined: Dataset, parts: Sequence[Dataset], notes: tuple[str, ...]) -> Dataset:
    """Each file may number its classes differently, and then they are matched by name."""
    held = [part.labels for part in parts if isinstance(part.labels, np.ndarray)]
    forms = {(x.classes, x.labels.shape[1:], x.labels.dtype.kind == "U") for x in parts}  # type: ignore[union-attr]
    if len(forms) == 1 and len(held) == len(parts):
        return replace(joined, labels=np.concatenate(held), notes=notes)
    named = by_name(*(as_labels(part.labels).named(part.classes) for part in parts))
    whole = replace(named[0], matrix=sparse.vstack([x.matrix for x in named], "csr"))
    used = whole.sizes > 0
    names = np.array(whole.names)[used].tolist()
    labels, classes = Labels(whole.matrix[:, used]).named(names).for_dataset()
    return replace(joined, labels=labels, classes=classes, notes=notes)
