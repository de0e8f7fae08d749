"""jaxhash evaluate"""

import argparse
import json
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.base.text import plain_table
from jaxhash.cli._flags import Command, add_settings, say
from jaxhash.cli._sources import add_pair, read_code_pair, real_values
from jaxhash.experiment.settings import METRICS, ScoreSettings, read


def _add_evaluate_arguments(parser: argparse.ArgumentParser) -> None:
    add_pair(parser)
    add_settings(parser, ScoreSettings)
    parser.add_argument("--metrics", nargs="+", metavar="NAME", help=f"more scores, {METRICS}")
    parser.add_argument(
        "--labelled-only",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="leave out rows with no label and queries with no match, as a sweep does; otherwise "
        "they count as misses (default: on)",
    )
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")


def _run_evaluate(args: argparse.Namespace) -> None:
    from jaxhash import asymmetric_mean_average_precision
    from jaxhash.data.codes import matched_labels, own_items
    from jaxhash.data.labels import with_marker
    from jaxhash.retrieval.ranking import Ranking
    from jaxhash.retrieval.scores import Scoring, describe_ties

    cutoff, ties, depth = vars(read(ScoreSettings, None, vars(args))).values()
    queries, database, query_rows, database_rows = read_code_pair(args)
    values = real_values(args, queries)
    for codes, path, flag in (
        (database, args.database, "--labels"),
        (queries, args.queries or args.database, "--query-labels"),
    ):
        if codes.labels is None:
            raise InputError(f"{path} has no labels: name them with {flag}")
    if query_rows is None:
        raise InputError(
            f"{args.database} has no queries: give the codes of items that the model was not "
            "trained on with --queries FILE. Given the same file, each item searches the others"
        )
    own = own_items(queries, database, query_rows, database_rows)
    if own is not None:
        say("the queries are the database's own items, so each is left out of its own results")
    all_labels = matched_labels(queries, database)
    for side in all_labels if args.unlabelled is None else ():
        with_marker(side, None)
    asking = found = slice(None)
    if args.labelled_only:
        asking, found = _scored(all_labels[0][query_rows], all_labels[1][database_rows], own)
    groups = (None, None) if own is None else (database_rows[own][asking], database_rows[found])
    query_rows, database_rows = query_rows[asking], database_rows[found]
    codes = database.codes[database_rows]
    if len(codes) > 1 and (codes == codes[0]).all() and (queries.codes == codes[0]).all():
        raise InputError("every row has the same code, so a score would mean nothing")
    labels = all_labels[0][query_rows], all_labels[1][database_rows]
    scoring = Scoring.of(cutoff, ties, depth, len(codes))
    ranking = Ranking(queries.codes[query_rows], codes, *labels, groups=groups)
    scores, map_name = scoring(ranking), scoring.measure("map").title
    figures = {
        "map": (map_name, scores.map),
        "precision": (f"precision@{scoring.depth}", scores.precision),
        "precision_radius_2": ("precision within radius 2", scores.radius_2),
        "chance": ("precision of a random ranking", scores.chance),
    }
    for name in args.metrics or ():
        figures[name] = scoring.measure(name).title, float(scoring.by_query(ranking, name).mean())
    if values is not None:
        arguments = values[query_rows], codes, *labels, cutoff, ties
        value = asymmetric_mean_average_precision(
            *arguments, shortlist=args.shortlist, query_groups=groups[0], database_groups=groups[1]
        )
        figures["map_asymmetric"] = f"{map_name}, asymmetric", value
    protocol = {"queries": len(query_rows), "database_size": len(codes), "ties": ties}
    if args.json:
        depths = {"cutoff": cutoff, "precision_at": scoring.depth}
        print(json.dumps(protocol | depths | {key: value for key, (_, value) in figures.items()}))
    else:
        print(f"{len(query_rows):,} queries, a database of {len(codes):,}, {describe_ties(ties)}")
        print(
            plain_table([[name, f"{value:z.4f}"] for name, value in dict(figures.values()).items()])
        )


def _scored(queries: Any, database: Any, own: Any) -> tuple[Any, Any]:
    """`scored_rows`. It says how many are left out."""
    from jaxhash.retrieval.ranking import scored_rows

    asking, found = scored_rows(queries, database, "query", "check the labels of both sides", own)
    for what, count, total in (
        ("queries with no label", (~queries.labelled).sum(), len(asking)),
        ("queries with no match in the database", (queries.labelled & ~asking).sum(), len(asking)),
        ("database rows with no label", (~found).sum(), len(found)),
    ):
        if count:
            say(f"{what}: {count:,} of {total:,}, which are left out")
    return asking, found


EVALUATE = Command(
    "evaluate",
    "score codes, ours or another program's, by mAP and precision",
    _add_evaluate_arguments,
    _run_evaluate,
)
