"""From the arguments of a Python call to the data and the settings that a command would have."""

import os
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from jaxhash.base.checks import as_features
from jaxhash.base.errors import InputError, Message, refuse_unused
from jaxhash.base.text import suggestion
from jaxhash.data import Dataset
from jaxhash.data.labels import as_labels, with_marker
from jaxhash.data.views import FeatureLayout, join_views
from jaxhash.experiment.settings import PYTHON_NAMES, ProtocolSettings, TrainingData, read, renaming
from jaxhash.methods import registry

Chosen = TypeVar("Chosen", bound=ProtocolSettings)


def data_and_settings(
    kind: type[Chosen], features: Any, labels: Any, keywords: dict[str, Any]
) -> tuple[Dataset, Chosen]:
    """A keyword that is not a setting is one of the methods' options, which then stays fixed."""
    names = {field.name for field in fields(kind)} - {"data", "features", "labels"}
    given = {name: _plain(value) for name, value in keywords.items()}
    if "features_key" in given:  # `features` is taken
        given["features"] = given.pop("features_key")
    if isinstance(given.get("views"), dict):
        given["views"] = [f"{name}={source}" for name, source in given["views"].items()]
    options = {x: given.pop(x) for x in [*given] if x not in names and x != "features"}
    if unknown := [name for name in options if name not in registry.OPTION_HELP]:
        advice = suggestion(unknown[0], sorted(names), also=registry.OPTION_HELP)
        raise InputError(f"there is no setting {unknown[0]!r}: {advice}, or a method's options")
    given["options"] = (given.get("options") or {}) | options
    if isinstance(features, str | os.PathLike):
        with renaming(PYTHON_NAMES):
            given |= {"data": _plain(features), "labels": _plain(labels)}
            settings = read(kind, None, given)
            dataset = settings.load()
        notes = (x.renamed(PYTHON_NAMES) if isinstance(x, Message) else x for x in dataset.notes)
        return replace(dataset, notes=tuple(notes)), settings
    marker = given.pop("unlabelled", None)
    with renaming(PYTHON_NAMES):
        reading = {field.name: given.get(field.name) for field in fields(TrainingData)}
        refuse_unused(reading, "on this data, since it says how to read a file")
    return _dataset(features, labels, marker), read(kind, None, given | {"data": "your data"})


def _dataset(features: Any, labels: Any, marker: object) -> Dataset:
    dataset = join_views(features) if isinstance(features, Mapping) else features
    if not isinstance(dataset, Dataset):
        matrix = as_features(features)
        dataset = Dataset(matrix, None, feature_names=FeatureLayout.of(features, matrix).names)
    if labels is not None:
        dataset = replace(dataset, labels=labels, classes=None)
    if dataset.labels is None:
        raise InputError("the labels are missing: give them as the second argument")
    parsed: Any = with_marker(as_labels(dataset.labels), marker)
    return replace(dataset, labels=parsed)


def _plain(value: Any) -> Any:
    """As a TOML file would give it."""
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, tuple | list | range):
        return [_plain(each) for each in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value
