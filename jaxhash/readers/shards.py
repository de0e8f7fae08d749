"""A folder of numbered files that together hold one data set."""

import os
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

_UNIQUE_PART = re.compile(r"[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}|(?<![^\W_])[\da-f]{16,}")
_TOTAL = re.compile(r"[-_]of[-_](\d+)")
_LEAST_STRIDE = 100  # between the numbers of files that are named by their first row
_WAY_OUT = "give each data set a folder of its own, or name one file"


def find_shards(folder: Path, suffixes: Sequence[str]) -> tuple[list[Path], list[Path]]:
    """The files with the features, and any with only the labels, each in numerical order."""
    series = defaultdict(list)
    for path in sorted(folder.iterdir(), key=lambda path: (_numbers(path), path.name)):
        name = re.sub(r"\.(gz|bz2)$", "", path.name)
        if path.is_file() and name.endswith(tuple(suffixes)) and name[0] not in "._":
            stem = Path(name).stem
            pattern = re.sub(r"\d+", "*", _UNIQUE_PART.sub("*", stem))
            if pattern != stem:
                series[pattern + path.name.removeprefix(stem)].append(path)
    labels = [name for name, paths in series.items() if _holds_labels(paths[0])]
    others = [name for name in series if name not in labels]
    if len(others) > 1 or len(labels) > 1:
        raise InputError(
            f"the folder holds several series of files, {listing(sorted(series))}: {_WAY_OUT}"
        )
    features, labelling = (series[x[0]] if x else [] for x in (others, labels))
    if features:
        _check_whole(features, may_skip=(folder / "_SUCCESS").exists())
    if features and labelling and _positions(features) != _positions(labelling):
        raise InputError(
            f"the files of features ({listing(x.name for x in features)}) and those of labels "
            f"({listing(x.name for x in labelling)}) do not have the same numbers"
        )
    return features, labelling


def _numbers(path: Path) -> list[int]:
    """Those in a name, but for the random part that Spark, pyarrow and others put there."""
    return [*map(int, re.findall(r"\d+", _UNIQUE_PART.sub("", path.name)))]


def _positions(paths: Sequence[Path]) -> list[tuple[int, ...]]:
    """For each file of a series, the numbers that differ among them."""
    columns = [
        column for column in zip(*map(_numbers, paths), strict=False) if len(set(column)) > 1
    ]
    return [tuple(column[place] for column in columns) for place in range(len(paths))]


def _holds_labels(path: Path) -> bool:
    stem = re.sub(r"\d+(?=\D*$)", "", path.name.split(".")[0])  # as in labels0
    return parse_key(stem).role in (Role.LABELS, Role.Y)


def _check_whole(paths: Sequence[Path], may_skip: bool) -> None:
    """Spark writes no file for an empty partition, so its finished folders `may_skip` numbers."""
    names = listing((path.name for path in paths), most=6)
    totals = {int(total) for path in paths for total in _TOTAL.findall(path.name)}
    if totals - {len(paths)}:
        raise InputError(
            f"the files' names promise {listing(sorted(totals))} shards, and there are "
            f"{len(paths)}: {names}"
        )
    if not (may_skip or _is_series(_positions(paths))):
        raise InputError(
            f"the files {names} are not numbered as one whole series, such as 0, 1, 2: restore any "
            f"that are missing, {_WAY_OUT}"
        )


def _is_series(positions: Sequence[tuple[int, ...]]) -> bool:
    """Whether the first numbers leave no gap, nor the later ones of files that share the first."""
    if len(set(positions)) == 1:
        return True
    numbers = sorted({position[0] for position in positions})
    step = np.diff(numbers[:2]).sum()
    is_even = len(set(np.diff(numbers))) <= 1 and (step <= 1 or step >= _LEAST_STRIDE)
    starts = numbers[0] <= max(step, 1) or len(numbers) == 1 or 1900 < numbers[0] < 2100  # a year
    later = ([x[1:] for x in positions if x[0] == number] for number in numbers)
    return bool(is_even and starts) and all(map(_is_series, later))


def join_shards(paths: Sequence[Path], parts: Sequence[Dataset]) -> Dataset:
    first, *_ = parts = _under_one_root(parts)
    for path, part in zip(paths, parts, strict=True):
        if _outline(part) != _outline(first):
            raise InputError(f"{path.name} does not have the same columns as {paths[0].name}")
        if part.feature_source != first.feature_source:
            raise InputError(
                f"the features of {path.name} and {paths[0].name} come from different networks or "
                "image sizes: compute them all in one way"
            )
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


def _under_one_root(parts: Sequence[Dataset]) -> Sequence[Dataset]:
    """Features of images from several folders, with ids relative to the folder above them all."""
    have_paths = all(part.image_root and part.ids is not None for part in parts)
    if not have_paths or len({part.image_root for part in parts}) == 1:
        return parts
    roots = [Path(str(part.image_root)) for part in parts]
    above = os.path.commonpath(roots)

    def moved(part: Dataset, root: Path) -> Dataset:
        ids = [(root / x).relative_to(above).as_posix() for x in np.asarray(part.ids)]
        return replace(part, ids=np.array(ids), image_root=above)

    return [*map(moved, parts, roots)]


def _outline(part: Dataset) -> object:
    absent = (field is None for field in (part.labels, part.ids, part.split))
    return part.features.shape[1], part.feature_names, part.first_index, *absent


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
