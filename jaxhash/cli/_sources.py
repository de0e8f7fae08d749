"""The flags that say how to read items and queries, as codes or as features, and their reading."""

import argparse
import math
from pathlib import Path
from typing import Any

from jaxhash.base.errors import Caution, InputError, refuse_unused
from jaxhash.cli._flags import (
    READING,
    add_no_progress,
    add_settings,
    flag,
    given,
    load_and_report,
    say,
)
from jaxhash.experiment.settings import DataSettings

_FORMS = ("bits", "values", "packed", "offset", "hex")
_ORDERS = ("big", "little", "packbits")
OF_EACH_SIDE: dict[str, dict[str, Any]] = {
    "key": {"metavar": "KEY", "help": "the key or the columns with the codes"},
    "labels": {"metavar": "KEY", "help": "the key, the columns or the file with the labels"},
    "ids": {"metavar": "KEY", "help": "the key, the column or the file with the items' names"},
    "form": {
        "choices": _FORMS,
        "help": "single bits, real values, packed integers, bytes less 128, or hexadecimal",
    },
    "threshold": {
        "type": float,
        "metavar": "X",
        "help": "the real value from which a bit is 1, such as 0.5 after a sigmoid (default: 0)",
    },
    "bit_order": {
        "choices": _ORDERS,
        "help": "where the first bit of packed codes is, if the two sides' forms differ: highest, "
        "lowest, or highest in the lowest byte of each word",
    },
}
OF_BOTH_SIDES = [name for name in READING if name not in ("features", "labels", "ids")]
OF_THE_QUERIES = [f"query_{name}" for name in OF_EACH_SIDE]
OF_ONE_FILE = (*OF_EACH_SIDE, *OF_BOTH_SIDES, "bits", "all_rows")


def add_pair(parser: argparse.ArgumentParser, for_search: bool = False) -> None:
    """A database and its queries, for `search` and `evaluate`."""
    add = parser.add_argument
    codes = "codes from jaxhash encode, or another program's in any format that fit reads"
    queries, shortlist = "the queries' codes, if the first file has none", "10 times K"
    if for_search:
        codes = f"a collection, an index, or {codes}"
        queries = f"for a collection, features or images; otherwise, {queries}"
        shortlist += "; in a collection, it follows its size and its detail"
    add("database", type=Path, metavar="DATABASE" if for_search else "CODES", help=codes)
    add("--queries", type=Path, metavar="FILE", help=queries)
    add("--asymmetric", action="store_true", help="re-rank codes by the queries' real values")
    help = f"how many of the nearest codes to re-rank (default: {shortlist})"
    add("--shortlist", type=int, metavar="N", help=help)
    add = parser.add_argument_group("reading the queries, or another program's codes").add_argument
    for name, keywords in OF_EACH_SIDE.items():
        add(flag(name), **keywords)
        for_queries: dict[str, Any] = keywords | {"help": f"as {flag(name)}, for the queries"}
        if for_search and name == "key":
            for_queries["help"] += "; for a collection, the key or the columns with their features"
        add(flag(f"query_{name}"), **for_queries)
    add_settings(parser, DataSettings, only=OF_BOTH_SIDES, title="reading either file")


def add_all_rows(parser: argparse.ArgumentParser) -> None:
    help = "take every row of a file with a split (default: its database rows)"
    parser.add_argument("--all-rows", action="store_true", default=None, help=help)


def add_one_file(parser: argparse.ArgumentParser) -> None:
    """The flags `OF_ONE_FILE`, for `index` and `export`."""
    add_all_rows(parser)
    add = parser.add_argument_group("reading another program's codes").add_argument
    order = "where the first bit of packed codes is: highest, lowest, or highest in the lowest byte"
    for name, keywords in OF_EACH_SIDE.items():
        add(flag(name), **(keywords | {"help": order} if name == "bit_order" else keywords))
    add("--bits", type=int, metavar="N", help="the length of packed codes (default: whole bytes)")
    add_settings(parser, DataSettings, only=OF_BOTH_SIDES, title="reading a file")


def add_image_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--images",
        type=Path,
        metavar="DIR",
        help="the folder with the images of a list or COCO file (default: beside that file)",
    )
    add_no_progress(parser)


def read_code_pair(args: argparse.Namespace, twin: bool = True) -> tuple[Any, Any, Any, Any]:
    """The queries and the database, and the rows of each. The query rows may be None."""
    import numpy as np

    from jaxhash.readers.codes.pairs import read_pair

    side, asking = _side(args, args.database), None
    if args.queries or args.query_key or args.query_labels:
        asking = _side(args, args.queries or args.database, "query_")
    else:
        refuse_unused(given(args, OF_THE_QUERIES), "without --queries or --query-key")
    queries, database = read_pair(side, asking, twin=twin)
    apart = queries is not database
    warned = {note for note in database.notes if isinstance(note, Caution)}
    for note in (*database.notes, *(x for x in queries.notes if apart and x not in warned)):
        say(note)
    every_query = np.arange(len(queries.codes)) if apart else None
    query_rows = queries.split.query if queries.split else every_query
    database_rows = database.split.database if database.split else np.arange(len(database.codes))
    same_codes = apart and not args.queries and np.array_equal(queries.codes, database.codes)
    if same_codes and not database.split:
        raise InputError(
            f"the queries would be the database itself, since {args.database} has no split: name "
            "other codes with --query-key or --queries"
        )
    return queries, database, query_rows, database_rows


def read_code_file(args: argparse.Namespace, path: Path, bits: int | None, prefix: str = "") -> Any:
    """One file's `Codes`, with the first bit lowest. Packed ones are cut to `bits`, if given."""
    from jaxhash.readers.codes.pairs import read_one_side

    codes = read_one_side(_side(args, path, prefix), bits, getattr(args, "bits", None) is not None)
    for note in codes.notes:
        say(note)
    return codes


def read_codes_to_store(
    args: argparse.Namespace, path: Path, bits: int | None = None
) -> tuple[Any, Any]:
    """The file's `Codes`, and the rows to store."""
    from jaxhash.base.checks import as_count

    if args.bits is not None:
        bits = as_count(args.bits, "--bits")
    codes = read_code_file(args, path, bits)
    return codes, database_rows(args, path, codes.split, len(codes.codes))


def database_rows(args: argparse.Namespace, path: Path, split: Any, count: int) -> Any:
    """The rows of a file that are to be stored."""
    import numpy as np

    if split is None or args.all_rows:
        return np.arange(count)
    if len(split.database) < count:
        say(
            f"{path} has a split: taking its {len(split.database):,} database rows, of "
            f"{count:,} (--all-rows takes all)"
        )
    return split.database


def read_features(
    args: argparse.Namespace | None, path: Path, model: Any, reading: dict[str, Any]
) -> Any:
    """A file of features, or images, which go through the network that the `model` expects."""
    from jaxhash import image_features
    from jaxhash.images.listing import holds_images

    flags = vars(args) if args else {}
    options = {x: flags[x] for x in ("network", "size", "images") if flags.get(x) is not None}
    if not holds_images(path):
        refuse_unused(options, "on a file of features")
        return load_and_report(DataSettings(str(path), **reading))
    refuse_unused(reading, f"on {path}, which holds images")
    if source := model and model.feature_source:
        options = {"network": source.network, "size": source.image_size} | options
    elif model and "network" not in options:
        way_out = "name it with --network and --size" if args else "give features as the queries"
        raise InputError(f"the model does not record which network made its features: {way_out}")
    return image_features(path, **options, report=say, progress=not flags.get("no_progress"))


def _side(args: argparse.Namespace, path: Path, prefix: str = "") -> Any:
    """A codes file with the flags for reading it. Those of the queries have a `prefix`."""
    from jaxhash.base.archive import kind_of, with_article
    from jaxhash.readers.codes.pairs import Side

    if (kind := kind_of(path)) in ("index", "collection"):
        raise InputError(f"{path} is {with_article(kind)}, where a codes file is needed")
    own = given(args, OF_EACH_SIDE, prefix)
    for name, value in own.items():
        if value == "" or (isinstance(value, float) and not math.isfinite(value)):
            raise InputError(f"{flag(prefix + name)} cannot be {value!r}")
    return Side(path, bool(prefix), **own, reading=given(args, OF_BOTH_SIDES))


def real_values(args: argparse.Namespace, queries: Any) -> Any:
    """The values by which `--asymmetric` re-ranks codes, or None without that flag."""
    if not args.asymmetric:
        return None
    if queries is None or queries.values is None:
        raise InputError(
            "--asymmetric needs the queries' real values: a network's outputs, or codes written "
            "by `jaxhash encode --values`"
        )
    return queries.values
