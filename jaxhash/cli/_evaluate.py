"""jaxhash evaluate"""

import argparse
import json
from typing import Any

from jaxhash.base.errors import InputError
from jaxhash.base.text import plain_table
from jaxhash.cli._flags import Command, add_settings, say
from jaxhash.cli._sources import add_pair, read_code_pair, real_values
from jaxhash.experiment.settings import ScoreSettings, read


def _add_evaluate_arguments(parser: argparse.ArgumentParser) -> None:
    add_pair(parser)
    add_settings(parser, ScoreSettings)
    parser.add_argument(
        "--labelled-only",
        action="store_true",
        help="leave out the queries and database rows with no label, which otherwise are misses",
    )
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")


def _run_evaluate(args: argparse.Namespace) -> None:
    from jaxhash.data.codes import matched_labels
    from jaxhash.data.splits import make_split
    from jaxhash.experiment.protocol import describe_ties
    from jaxhash.retrieval import asymmetric_mean_average_precision
    from jaxhash.retrieval.metrics import Scoring, map_name, precision_depth
    from jaxhash.retrieval.ranking import Ranking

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
        _, query_rows, database_rows = make_split(database.labels)
        say(
            "no queries are given, so they are drawn at random: if the model was trained on these "
            "rows, the scores are too high"
        )
    query_labels, database_labels = matched_labels(queries, database)
    query_rows = _scored(query_rows, query_labels, "queries", "score 0", args.labelled_only)
    database_rows = _scored(
        database_rows, database_labels, "database rows", "count as misses", args.labelled_only
    )
    codes = database.codes[database_rows]
    labels = query_labels[query_rows], database_labels[database_rows]
    scoring = Scoring(cutoff, ties, precision_depth(depth, len(codes)))
    scores = scoring(Ranking(queries.codes[query_rows], codes, *labels))
    figures = {
        "map": (map_name(cutoff), scores.map),
        "precision": (f"precision@{scoring.depth}", scores.precision),
        "precision_radius_2": ("precision within radius 2", scores.radius_2),
        "chance": ("precision of a random ranking", scores.chance),
    }
    if values is not None:
        arguments = values[query_rows], codes, *labels, cutoff, ties
        value = asymmetric_mean_average_precision(*arguments, shortlist=args.shortlist)
        figures["map_asymmetric"] = f"{map_name(cutoff)}, asymmetric", value
    protocol = {"queries": len(query_rows), "database_size": len(codes), "ties": ties}
    if args.json:
        depths = {"cutoff": cutoff, "precision_at": scoring.depth}
        print(json.dumps(protocol | depths | {key: value for key, (_, value) in figures.items()}))
    else:
        print(f"{len(query_rows):,} queries, a database of {len(codes):,}, {describe_ties(ties)}")
        print(plain_table([[name, f"{value:z.4f}"] for name, value in figures.values()]))


def _scored(rows: Any, labels: Any, what: str, fate: str, labelled_only: bool) -> Any:
    """The rows of one side that are scored. Says what becomes of those with no label."""
    labelled = rows[labels.labelled[rows]]
    if len(labelled) == len(rows):
        return rows
    if labelled_only and not len(labelled):
        raise InputError(f"--labelled-only leaves no {what}: none has a label")
    outcome = "are left out" if labelled_only else f"{fate}, unless you pass --labelled-only"
    say(f"{what} with no label: {len(rows) - len(labelled):,} of {len(rows):,}, which {outcome}")
    return labelled if labelled_only else rows


EVALUATE = Command(
    "evaluate",
    "score codes, ours or another program's, by mAP and precision",
    _add_evaluate_arguments,
    _run_evaluate,
)
