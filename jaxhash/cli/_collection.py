"""jaxhash collection"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.cli._changes import add_changes, asks_for_change, describe, ids_to_remove, taking_turns
from jaxhash.cli._features import add_image_flags
from jaxhash.cli._flags import READING, add_settings, flag, say
from jaxhash.cli._sources import read_features
from jaxhash.cli._stored_rows import add_all_rows, database_rows
from jaxhash.experiment.settings import DataSettings

SUMMARY = "make, change or describe a collection, from features or images"

_WHEN_NEW = ("model", "detail", "bits")
_FOR_ADDING = (*_WHEN_NEW, *READING, "network", "size", "images", "all_rows")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    help = "the file, which is made if it is missing; with no other flag, it is described"
    parser.add_argument("collection", type=Path, metavar="COLLECTION", help=help)
    add_changes(parser, "SOURCE", "files of features, folders of images, or single images")
    add_all_rows(parser)
    add_image_flags(parser)
    add = parser.add_argument_group("making a new collection").add_argument
    add(
        "--model",
        type=Path,
        metavar="MODEL.npz",
        help="a model from jaxhash fit or a sweep (default: train one on the first source)",
    )
    add("--bits", type=int, metavar="L", help="the code length to train (default: 32)")
    add("--detail", type=int, metavar="N", help="bits kept of each feature, 0 to 8 (default: 4)")
    add = parser.add_argument_group("switching to another model").add_argument
    help = "a model from `jaxhash fit --compatible-with`; the stored codes are kept"
    add("--switch-model", type=Path, metavar="MODEL.npz", help=help)
    help = "whether it takes the same features; if not, their stored copy is dropped"
    add("--same-features", action=argparse.BooleanOptionalAction, help=help)
    add = parser.add_argument_group("computing features, unless the model records how").add_argument
    add("--network", metavar="NAME", help="the pretrained network for images (default: resnet18)")
    add("--size", type=int, metavar="N", help="the side of the resized images (default: 224)")
    add_settings(parser, DataSettings, only=READING, title="reading a file, where it is ambiguous")


def run(args: argparse.Namespace) -> None:
    from jaxhash import Collection
    from jaxhash.store.collection import catalogue_of

    path = args.collection.expanduser()
    if not args.add:
        _refuse(args, _FOR_ADDING, "without --add")
    if args.same_features is not None and not args.switch_model:
        raise InputError("--same-features has no effect without --switch-model")
    if args.switch_model and not path.exists():
        raise InputError(f"there is no collection {path} to switch: make it with --model")
    if not (asks_for_change(args, path, "collection") or args.switch_model):
        collection = Collection.load(path)
        model, source = collection.model, collection.model.feature_source
        describe(
            catalogue_of(collection),
            detail=f"{collection.detail} bits a feature, {collection.bytes_per_item} bytes an item",
            model=f"{model.method}, on {model.dimensions:,} features",
            network=source and f"{source.network}, at {source.image_size} pixels",
        )
        return
    with taking_turns(path):
        collection, report = _changed(args, Collection.load(path) if path.exists() else None)
        collection.save(path)
    size = f"{path.stat().st_size / 1e6:,.1f} MB"
    print(*report, f"wrote {path}: {len(collection):,} items, {size}", sep="\n")


def _changed(args: argparse.Namespace, collection: Any) -> tuple[Any, list[str]]:
    """The collection with every change made in memory, and a line about each."""
    from jaxhash import Collection, load
    from jaxhash.store.collection import catalogue_of

    report = []
    if collection is not None:
        _refuse(args, _WHEN_NEW, "on a collection that exists")
    if args.model:
        _refuse(args, ["bits"], "with --model")
    if args.remove or args.remove_file:
        collection.remove(ids := ids_to_remove(args, catalogue_of(collection)))
        report.append(f"removed {len(ids):,}")
    if args.switch_model:
        if collection.detail and args.same_features is None:
            raise InputError(
                "the collection keeps a copy of the old features: pass --same-features if the new "
                "model takes the same ones, or --no-same-features to drop that copy"
            )
        new = load(args.switch_model.expanduser())
        collection = collection.with_model(new, same_features=args.same_features)
        report.append(f"switched to {args.switch_model}, with detail {collection.detail}")
    model = args.model and load(args.model.expanduser())
    for source in args.add or ():
        reading = {name: getattr(args, name) for name in READING}
        dataset = read_features(
            args, source, collection.model if collection is not None else model, reading
        )
        if collection is None:
            model = model or _trained(dataset, 32 if args.bits is None else args.bits)
            model = replace(model, feature_source=model.feature_source or dataset.feature_source)
            collection = Collection(model, 4 if args.detail is None else args.detail)
        rows = database_rows(args, source, dataset.split, len(dataset.features))
        chosen = dataset if len(rows) == len(dataset.features) else dataset.select(rows)
        ids = collection.add(chosen, progress=not args.no_progress)
        report.append(f"added {len(ids):,} from {source}")
        if chosen.ids is None and len(ids):
            report[-1] += f", which has no ids: they are numbered {ids[0]} to {ids[-1]}"
    return collection, report


def _trained(dataset: Any, bits: int) -> Any:
    from jaxhash import fit

    method = "s2d-boost" if dataset.labels is not None else "pca-itq"
    reason = "" if dataset.labels is not None else ", since there are no labels"
    say(f"training {method} at {bits} bits{reason} (--model takes a model of your own)")
    return fit(0, dataset, bits=bits, method=method)


def _refuse(args: argparse.Namespace, names: Any, reason: str) -> None:
    if given := [name for name in names if getattr(args, name) is not None]:
        raise InputError(f"{flag(given[0])} has no effect {reason}")
