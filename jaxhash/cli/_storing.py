"""jaxhash collection, index and export: the commands that keep items in a file."""

import argparse
import shlex
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxhash.base.errors import InputError, refuse_unused
from jaxhash.base.files import check_output
from jaxhash.base.text import plain_table, some
from jaxhash.cli._flags import (
    READING,
    Command,
    add_method,
    add_out,
    add_settings,
    given,
    given_ids,
    given_method,
    load_model,
    say,
)
from jaxhash.cli._sources import (
    OF_ONE_FILE,
    add_all_rows,
    add_image_flags,
    add_one_file,
    database_rows,
    read_codes_to_store,
    read_features,
)
from jaxhash.experiment.settings import DataSettings

_WHEN_NEW = ("model", "detail", "bits")
_FOR_ADDING = (*_WHEN_NEW, *READING, "network", "size", "images", "all_rows", "upsert")


def _add_collection_arguments(parser: argparse.ArgumentParser) -> None:
    help = "the file, which is made if it is missing; with no other flag, it is described"
    parser.add_argument("collection", type=Path, metavar="COLLECTION", help=help)
    _add_changes(parser, "SOURCE", "files of features, folders of images, or single images")
    add_method(parser, "; with no --model, a new collection is trained with it")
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
    help = "whether items' labels set their codes for the ranking (default: if it trains on them)"
    add("--trust-labels", action=argparse.BooleanOptionalAction, help=help)
    add = parser.add_argument_group("switching to another model").add_argument
    help = "a model from `jaxhash fit --compatible-with`; the stored codes are kept"
    add("--switch-model", type=Path, metavar="MODEL.npz", help=help)
    help = "whether it takes the same features; if not, their stored copy is dropped"
    add("--same-features", action=argparse.BooleanOptionalAction, help=help)
    add = parser.add_argument_group("computing features, unless the model records how").add_argument
    add("--network", metavar="NAME", help="the pretrained network for images (default: resnet18)")
    add("--size", type=int, metavar="N", help="the side of the resized images (default: 224)")
    add_settings(parser, DataSettings, only=READING, title="reading a file, where it is ambiguous")


def _run_collection(args: argparse.Namespace) -> None:
    path = args.collection
    if not args.add:
        refuse_unused(given(args, _FOR_ADDING), "without --add")
    if path.exists():
        refuse_unused(
            {"trust_labels": args.trust_labels is not None}, "on a collection that exists"
        )
    if args.switch_model and not path.exists():
        raise InputError(f"there is no collection {path} to switch: make it with --model")
    method = given_method(args)
    if _asks_for_change(args, path, "collection") or args.switch_model:
        collection = _change(args, path, "collection", _extended_collection, method)
        print(f"wrote {path}: {len(collection):,} items, {path.stat().st_size / 1e6:,.1f} MB")
    else:
        _describe(path, "collection", method)


def _extended_collection(args: argparse.Namespace, collection: Any, report: list[str]) -> Any:
    from jaxhash import Collection

    if collection is not None:
        refuse_unused(given(args, _WHEN_NEW), "on a collection that exists")
    if args.model:
        refuse_unused(given(args, ["bits"]), "with --model")
    if args.switch_model:
        new = load_model(args, args.switch_model)
        collection = collection.with_model(new, same_features=args.same_features)
        report.append(f"switched to {args.switch_model}, with detail {collection.detail}")
    model = args.model and load_model(args, args.model)
    for source in args.add or ():
        expecting = model if collection is None else collection.model
        dataset = read_features(args, source, expecting, given(args, READING))
        if collection is None:
            model = model or _trained(dataset, 32 if args.bits is None else args.bits, args.method)
            model = replace(model, feature_source=model.feature_source or dataset.feature_source)
            trusted = args.trust_labels
            if trusted is None:
                trusted = not args.model and args.detail != 0 and bool(model.summary.classes)
            collection = Collection(model, **given(args, ["detail"]), trust_labels=trusted)
        rows = database_rows(args, source, dataset.split, len(dataset.features))
        chosen = dataset if len(rows) == len(dataset.features) else dataset.select(rows)
        if args.upsert and dataset.ids is None:
            raise InputError(f"{source} has no ids, to tell which items are to be replaced")
        size, add = len(collection), collection.upsert if args.upsert else collection.add
        ids = add(chosen, progress=not args.no_progress)
        report.append(_added(ids, len(collection) - size, source, chosen.ids is not None))
    return collection


def _trained(dataset: Any, bits: int, chosen: Any) -> Any:
    from jaxhash import fit

    if chosen:
        return fit(0, dataset, bits=bits, method=chosen)
    method = "s2d-boost" if dataset.labels is not None else "pca-itq"
    reason = "" if dataset.labels is not None else ", since there are no labels"
    say(f"training {method} at {bits} bits{reason} (--model takes a model of your own)")
    return fit(0, dataset, bits=bits, method=method)


def _add_index_arguments(parser: argparse.ArgumentParser) -> None:
    help = "the index file, which is made if it is missing; with no other flag, it is described"
    parser.add_argument("index", type=Path, metavar="INDEX", help=help)
    _add_changes(parser, "CODES", "files from jaxhash encode, or another program's codes")
    add_one_file(parser)


def _run_index(args: argparse.Namespace) -> None:
    path = args.index
    if not args.add:
        refuse_unused(given(args, [*OF_ONE_FILE, "upsert"]), "without --add")
    if _asks_for_change(args, path, "index"):
        store = _change(args, path, "index", _extended_index)
        print(f"wrote {path}: {len(store):,} codes of {store.bits} bits")
    else:
        _describe(path, "index")


def _extended_index(args: argparse.Namespace, store: Any, report: list[str]) -> Any:
    from jaxhash.store.code_index import with_codes

    for source in args.add or ():
        is_new = store is None
        codes, rows = read_codes_to_store(args, source, None if is_new else store.bits)
        size = 0 if is_new else len(store)
        store, keys = with_codes(store, codes, rows, source, bool(args.upsert))
        report.append(
            _added(keys, len(store) - size, source, codes.ids is not None, by_rows=is_new)
        )
    return store


def _add_changes(parser: argparse.ArgumentParser, metavar: str, what_to_add: str) -> None:
    add = parser.add_argument
    add("--add", type=Path, nargs="+", metavar=metavar, help=what_to_add)
    help = "let the added items replace any that have the same ids"
    add("--upsert", action="store_true", default=None, help=help)
    help = "the ids of items to remove, which is done before any are added"
    add("--remove", nargs="+", metavar="ID", help=help)
    add("--remove-file", type=Path, metavar="FILE", help="as --remove, with one id a line")


def _asks_for_change(args: argparse.Namespace, path: Path, kind: str) -> bool:
    """Whether the file is to be changed, or only described. It must be of this `kind`, or new."""
    from jaxhash.base.archive import with_article
    from jaxhash.store.stored import may_be

    removes = bool(args.remove or args.remove_file)
    if not path.exists():
        if removes or not args.add:
            raise InputError(f"there is no {kind} {path}: make it with --add")
    elif not may_be(path, kind):
        raise InputError(
            f"{path} is not {with_article(kind)}: name that first, and other files after --add"
        )
    return removes or bool(args.add)


def _change(
    args: argparse.Namespace,
    path: Path,
    kind: str,
    extended: Callable[[argparse.Namespace, Any, list[str]], Any],
    method: Any = None,
) -> Any:
    """Remove items and then add others. Each step is reported once the file has been written."""
    from jaxhash.store.stored import change_file, store_of

    report = []

    def change(held: Any) -> Any:
        if args.remove or args.remove_file:
            store = store_of(held)
            store.remove(ids := store.state.ids_from_text(given_ids(args.remove, args.remove_file)))
            report.append(f"removed {len(ids):,}")
        return extended(args, held, report)

    held = change_file(path, kind, change, method)
    print(*report, sep="\n")
    return held


def _added(ids: Any, new: int, source: Path, has_ids: bool, by_rows: bool = False) -> str:
    replaced = f" and replaced {len(ids) - new:,}" if new < len(ids) else ""
    line = f"added {new:,}{replaced} from {source}"
    if has_ids or not len(ids):
        return line
    span = "by their rows" if by_rows else f"{ids[0]} to {ids[-1]}"
    return f"{line}, which has no ids: they are numbered {span}"


def _describe(path: Path, kind: str, method: Any = None) -> None:
    from jaxhash.store.stored import open_as, store_of

    held: Any = open_as(path, kind, method)
    state = store_of(held).state
    items = state.records(state.listed()).items()
    facts = {
        "items": f"{len(items):,}",
        "bits": str(state.header.bits),
        "ids": some([item.id for item in items]),
        "labels": some(state.label_names()),
    }
    if kind == "collection":
        model, source = held.model, held.model.feature_source
        facts["detail"] = f"{held.detail} bits a feature, {held.bytes_per_item} bytes an item"
        facts["model"] = f"{model.method}, on {model.dimensions:,} features"
        facts["ranking"] = "trusts the items' labels" * held.trust_labels
        facts["network"] = source and f"{source.network}, at {source.image_size} pixels"
    else:
        facts["model"] = state.header.about.get("model", "")
    facts["images"] = ", ".join(sorted({x.image_root for x in items if x.image_root}))
    print(plain_table([[name, fact] for name, fact in facts.items() if fact]))


def _add_export_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        type=Path,
        metavar="SOURCE",
        help="a collection, an index, codes from jaxhash encode, or another program's codes; for "
        "onnx, a model or a collection",
    )
    help = "the vector store, or onnx for an encoder that runs without JAX"
    add("--to", required=True, choices=("faiss", "pgvector", "lancedb", "onnx"), help=help)
    add_out(
        parser,
        "FILE",
        "a faiss index, with its ids and labels in FILE.jsonl; a COPY file, with its script "
        "in FILE.sql; a Parquet file; or an ONNX file",
    )
    add("--table", metavar="NAME", help="the PostgreSQL table to create (default: codes)")
    help = "write a collection's items as vectors, for the store to rank by inner product"
    add("--embed", action="store_true", help=help)
    add_method(parser)
    add_one_file(parser)


def _run_export(args: argparse.Namespace) -> None:
    from jaxhash import export
    from jaxhash.base.archive import kind_of, with_article
    from jaxhash.store.export import model_of
    from jaxhash.store.stored import open_as, store_of

    path, out = args.source, args.out
    for suffix in ("", ".jsonl", ".sql"):
        check_output(Path(f"{out}{suffix}"), [path, args.labels])
    kind = kind_of(path)
    source: Any
    if args.to == "onnx" or kind == "model":
        export(model_of(path, given_method(args)), out, args.to)
        print(f"wrote {out}: it takes features, and gives codes and vectors")
        return
    if kind in ("index", "collection"):
        refuse_unused(given(args, OF_ONE_FILE), f"on {with_article(kind)}")
        source = open_as(path, kind, given_method(args))
        count, bits = len(source), store_of(source).bits
    else:
        codes, rows = read_codes_to_store(args, path)
        source, count, bits = codes.select(rows), len(rows), codes.bits
    files = export(source, out, args.to, **given(args, ["table", "embed"]))
    what = "vectors" if args.embed else f"codes of {bits} bits"
    print(f"wrote {' and '.join(map(str, files))}: {count:,} {what}")
    if args.to == "pgvector":
        rows, script = (shlex.quote(str(file)) for file in files)
        print(f"load them: psql DATABASE -f {script} < {rows}")


COLLECTION = Command(
    "collection",
    "make, change or describe a collection, from features or images",
    _add_collection_arguments,
    _run_collection,
)
INDEX = Command(
    "index",
    "make, change or describe an index, which holds codes only",
    _add_index_arguments,
    _run_index,
)
EXPORT = Command(
    "export",
    "write items for faiss, pgvector or LanceDB, or a model for ONNX Runtime",
    _add_export_arguments,
    _run_export,
)
