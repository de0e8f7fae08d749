"""`load_dataset`: one way in for every format."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from jaxhash.base.checks import FeaturesLike, check_finite
from jaxhash.base.errors import InputError, NoEffectError, message, refuse_unused
from jaxhash.base.files import PathLike
from jaxhash.data.dataset import Dataset, FeatureSource
from jaxhash.data.frames import is_frame
from jaxhash.data.views import Views, join_views
from jaxhash.readers.assemble import assemble
from jaxhash.readers.entry import Entry
from jaxhash.readers.formats import (
    MATLAB,
    SHARD_SUFFIXES,
    TABLES,
    Format,
    detect,
    idle_options,
    opened,
    table_of,
)
from jaxhash.readers.label_files import with_column, with_labels
from jaxhash.readers.messages import EmptyError, OfFeatures, Unread, naming, reworded
from jaxhash.readers.options import NO_LABELS, NONE, OF_LABELS, Options, label_file
from jaxhash.readers.shards import find_shards, join_shards
from jaxhash.readers.stored_split import split_of_column
from jaxhash.readers.tables.frames import open_frame
from jaxhash.readers.tables.read import read_table


def load_dataset(
    path: PathLike | FeaturesLike,
    *,
    features: str | None = None,
    labels: PathLike | None = None,
    ids: PathLike | None = None,
    items: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    label_separator: str | None = None,
    unlabelled: int | str | None = None,
    groups: PathLike | None = None,
) -> Dataset:
    """Read features, labels and any stored split. What was found is in the result's `notes`.

    The keywords are only needed where a file is ambiguous, and the error then names one.
    Columns are given by name or number (from 1), as in `a,b`, `first:last` or `prefix*`.

    Args:
        path: a .npz, .npy, MATLAB, HDF5, CSV, TSV, Parquet, ARFF, svmlight, safetensors, .fvecs,
            .fbin, IDX or PyTorch file; a folder of numbered shards or of IDX files; a data frame
            of pandas, Polars or Arrow; or "digits" for scikit-learn's digits.
        features: the key (dotted inside structs) or the columns that hold the features.
        labels: the key, the columns or the file that holds the labels, or "none".
        ids: the key, the column or the file that names each item, or "none".
        items: whether the items are the "rows" or the "columns" of the feature array.
        encoding: a table's text encoding, such as "cp1252".
        delimiter: the character between a table's cells, or "tab" or "space".
        decimal: a table's decimal mark, "." or ",".
        label_separator: the character between several labels in one cell, "space" or "none".
        unlabelled: the class id that means "no label", such as -1. It is read as a blank is.
            So are "NA", "null" and the like, unless this is "", which keeps them and -1 as classes.
        groups: the key, the column or the file that gives related rows the same value.

    Returns:
        A `Dataset` of all the file's rows, with features `(items, features)`.

    Raises:
        InputError: the file is missing, damaged, ambiguous or too large for memory, or a keyword
            has no effect on it.
        MissingExtraError: the format needs the `torch`, `parquet` or `safetensors` extra.

    >>> load_dataset("digits").features.shape
    (1797, 64)
    """
    groups_path = label_file(groups)
    dataset = load(
        path,
        features=features,
        labels=labels,
        ids=ids and os.fspath(ids),
        items=items,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        label_separator=label_separator,
        unlabelled=unlabelled,
        groups=None if groups is None or groups_path else os.fspath(groups),
    )
    return with_column(dataset, "groups", groups_path, encoding) if groups_path else dataset


def load_views(path: str, written: Sequence[str], **reading: Any) -> Views:
    """Each is NAME=SOURCE or SOURCE, where a source is a key or columns of `path`, or a file."""
    reason = message("with {views}, which names each view's features")
    refuse_unused({"features": reading.pop("features", None)}, reason)
    datasets, notes, reads_path = {}, list[str](), False
    for view in written:
        name, equals, source = view.partition("=")
        source = source if equals else name
        file = Path(source).expanduser()
        is_file = os.path.isfile(file)
        name = name if equals or not is_file else file.stem
        if name in datasets:
            raise InputError(f"two views are named {name!r}: name them, as in a=KEY b=KEY")
        if is_file and file.resolve() != Path(path).expanduser().resolve():
            ids = NONE if reading.get("ids") == NONE else None
            labels_are_settled = reading["labels"] or reading.get("unlabelled") is not None
            datasets[name] = load_dataset(
                file, labels=NONE if labels_are_settled else None, ids=ids
            )
        else:
            datasets[name] = load_dataset(path, features=None if is_file else source, **reading)
            reads_path = True
        own = [x for x in datasets[name].notes if not isinstance(x, Unread) and x not in notes]
        notes += [reworded(x, f"{name}: ") if isinstance(x, OfFeatures) else x for x in own]
    if not reads_path:
        raise NoEffectError(
            message("{data} has no effect, since no view is in {}: name one view's file", path)
        )
    return replace(join_views(datasets), notes=tuple(notes))


def load(
    path: PathLike, labels: PathLike | None = None, unlabelled: int | str | None = None, **rest: Any
) -> Dataset:
    """Do the work of `load_dataset`. The `rest` are fields of `Options`.

    With `codes=True`, a code may also be one integer or one string. A vector of those gives
    `(n, 1)` features of its type. A table's one column of codes gives `(n, 1)` strings, unparsed,
    with Parquet's binary as hexadecimal after `0x`.
    """
    ids_path = label_file(rest.get("ids"))
    with naming("the data frame" if is_frame(path) else os.fspath(path)):
        dataset = _load(path, labels, unlabelled, rest | {"ids": NONE} if ids_path else rest)
    if ids_path:
        dataset = with_column(dataset, "ids", ids_path, rest.get("encoding"))
    return replace(dataset, notes=(*dataset.notes, *summarise(dataset)))


def _load(path: Any, labels: PathLike | None, unlabelled: Any, rest: dict[str, Any]) -> Dataset:
    frame, path = (path, "") if is_frame(path) else (None, path)
    file = Path(path).expanduser()
    kind = Format.PARQUET if frame is not None else None if path == "digits" else detect(file)
    labels_path = None if kind is Format.ARFF and _is_xml(labels) else label_file(labels)
    label_key = NONE if labels_path else None if labels is None else os.fspath(labels)
    marker = None if unlabelled is None else str(unlabelled)
    options = Options(labels=label_key, unlabelled=marker, **rest)
    if kind is Format.SHARDS:
        dataset = _read_shards(file, label_key, None if labels_path else unlabelled, rest)
    elif frame is not None:  # whose columns are typed, as Parquet's are
        _check_text_options(options, kind, labels_path)
        dataset = read_table(open_frame(frame), options)
        check_finite(dataset.features)
    else:
        _check_text_options(options, kind, labels_path)
        dataset = assemble(_digits(), options) if kind is None else _read(file, kind, options)
    if labels_path:
        if kind is Format.TABLE:  # the delimiter is that of the features
            options = replace(options, delimiter=None)
        dataset = with_labels(dataset, labels_path, options, is_table=kind in TABLES)
    if dataset.labels is None and not options.codes:  # whose other side may have labels
        refuse_unused({name: getattr(options, name) for name in OF_LABELS}, NO_LABELS)
    return _with_image_facts(dataset, file) if kind is Format.NPZ else dataset


def _read_shards(
    folder: Path, labels: str | None, unlabelled: Any, rest: dict[str, Any]
) -> Dataset:
    paths, label_paths = find_shards(folder, SHARD_SUFFIXES)
    own_labels: list[Any] = label_paths if label_paths and labels is None else [labels] * len(paths)
    shards, parts = {}, list[str]()
    for path, shard_labels in zip(paths, own_labels, strict=True):
        with naming(path.name), suppress(EmptyError):
            shards[path] = _load(path, shard_labels, unlabelled, rest | {"shard_parts": parts})
    if not shards:
        raise InputError("all of its files are empty")
    joined, notes = join_shards([*shards], [*shards.values()]), list[str]()
    if len(parts) not in (0, len(joined.features)):
        raise InputError("only some of its files have a split column")
    split = split_of_column(parts, notes) or joined.split
    return replace(joined, split=split, notes=(*joined.notes, *notes))


def _read(path: Path, kind: Format, options: Options) -> Dataset:
    if kind in TABLES:
        table = table_of(path, kind, options)
        listed = kind is Format.ARFF and _is_xml(options.labels)
        return read_table(table, replace(options, labels=None) if listed else options)
    with opened(path, kind, "features") as entries:
        dataset = assemble(entries, options, matlab=kind in MATLAB)
        first_index = entries[0].read().item() if kind is Format.SVMLIGHT else None
    return replace(dataset, first_index=first_index)


def _with_image_facts(dataset: Dataset, path: Path) -> Dataset:
    """What `jaxhash features` records beside the features."""
    with suppress(KeyError, ValueError), np.load(path, allow_pickle=False) as file:
        dataset = replace(dataset, image_root=str(file["image_root"]))
        network, size, digest = (str(file[x]) for x in ("network", "image_size", "network_sha256"))
        dataset = replace(dataset, feature_source=FeatureSource(network, int(size), digest))
    return dataset


def _check_text_options(options: Options, kind: Format | None, labels_path: Path | None) -> None:
    """Refuse the options for text that neither the file nor its labels file has a use for."""
    with naming(f"labels file {labels_path}"):
        label_kind = detect(labels_path) if labels_path else kind
    for name, reason in idle_options(kind, label_kind).items():
        refuse_unused({name: getattr(options, name)}, reason)


def _is_xml(labels: PathLike | None) -> bool:
    return str(labels).lower().endswith(".xml")


def _digits() -> list[Entry]:
    from sklearn.datasets import load_digits  # slow to import

    features, labels = load_digits(return_X_y=True)
    return [Entry.of("pixels", features), Entry.of("labels", labels)]


def summarise(dataset: Dataset) -> list[str]:
    """Describe the features, the labels and the split."""
    count, width = dataset.features.shape
    mapped = ", memory-mapped" if isinstance(dataset.features, np.memmap) else ""
    kind = "text" if dataset.features.dtype.kind in "SU" else dataset.features.dtype.name
    lines: list[str] = [OfFeatures(f"{count:,} items with {width:,} features ({kind}{mapped})")]
    lines += _label_lines(dataset.labels, dataset.classes)
    if (split := dataset.split) is not None:
        lines.append(
            f"stored split: {len(split.train):,} training rows, {len(split.query):,} queries, "
            f"{len(split.database):,} in the database"
        )
    return lines


def _label_lines(
    labels: np.ndarray | sparse.csr_array | None, names: tuple[str, ...] | None
) -> list[str]:
    if labels is None:
        advice = message("if there are some, name their key, columns or file with {labels}")
        return [Unread("no labels: ", advice)]
    if labels.ndim == 1:
        classes = np.unique(labels)
        if len(classes) == 1:
            return [f"1 class: {classes[0]}"]
        return [f"{len(classes):,} classes, from {classes[0]} to {classes[-1]}"]
    counts = labels.sum(axis=1)
    found = "1 class" if names and names[1:] == ("",) else f"{labels.shape[1]:,} classes"
    lines = [f"{found}, {counts.mean():.1f} labels an item"]
    if unlabelled := int((counts == 0).sum()):
        lines.append(f"{unlabelled:,} {'row has' if unlabelled == 1 else 'rows have'} no label")
    return lines
