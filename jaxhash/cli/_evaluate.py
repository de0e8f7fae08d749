"""jaxhash evaluate"""

import argparse
import json

from jaxhash.base.errors import InputError
from jaxhash.base.text import plain_table
from jaxhash.cli._code_files import add_code_files, read_code_files
from jaxhash.cli._flags import add_settings, say
from jaxhash.experiment.schema import read
from jaxhash.experiment.settings import ScoreSettings

SUMMARY = "score codes, ours or another program's, by mAP and precision"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_code_files(parser)
    add_settings(parser, ScoreSettings)
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")


def run(args: argparse.Namespace) -> None:
    from jaxhash.data.labels import as_labels
    from jaxhash.data.splits import make_split
    from jaxhash.retrieval import asymmetric_mean_average_precision
    from jaxhash.retrieval.ranking import Ranking
    from jaxhash.retrieval.scores import Scoring, map_name, precision_depth

    cutoff, ties, depth = vars(read(ScoreSettings, None, vars(args))).values()
    queries, database, query_rows, database_rows = read_code_files(args)
    for codes, path, flag in (
        (database, args.database, "--labels"),
        (queries, args.queries, "--query-labels"),
    ):
        if codes.labels is None:
            raise InputError(f"{path} has no labels: name them with {flag}")
    if query_rows is None:
        _, query_rows, database_rows = make_split(as_labels(database.labels), seed=0)
        say(
            "no queries are given, so they are drawn at random: if the model was trained on these "
            "rows, the scores flatter it"
        )
    codes = database.codes[database_rows]
    labels = queries.labels_like(database)[query_rows], database.labels[database_rows]
    scoring = Scoring(cutoff, ties, precision_depth(depth, len(codes)))
    scores = scoring(Ranking(queries.codes[query_rows], codes, *labels))
    figures = {
        "map": (map_name(cutoff), scores.map),
        "precision": (f"precision@{scoring.depth}", scores.precision),
        "precision_radius_2": ("precision within radius 2", scores.radius_2),
        "chance": ("precision of a random ranking", scores.chance),
    }
    if args.asymmetric:
        arguments = queries.values[query_rows], codes, *labels, cutoff, ties
        value = asymmetric_mean_average_precision(*arguments, shortlist=args.shortlist)
        figures["map_asymmetric"] = f"{map_name(cutoff)}, asymmetric", value
    protocol = {"queries": len(query_rows), "database_size": len(codes), "ties": ties}
    if args.json:
        depths = {"cutoff": cutoff, "precision_at": scoring.depth}
        print(json.dumps(protocol | depths | {key: value for key, (_, value) in figures.items()}))
    else:
        print(
            "{queries:,} queries, a database of {database_size:,}, ties: {ties}".format(**protocol)
        )
        print(plain_table([[name, f"{value:z.4f}"] for name, value in figures.values()]))
