"""The results of a sweep: stored in `results.json`, and put in words and tables.

The file has one protocol, and an entry for each study that was finished under it.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock
from optuna import Study

from jaxhash.base.text import TextRows, markdown, plain_table
from jaxhash.experiment.protocol import (
    ANOTHER_FOLDER,
    JsonFormat,
    Record,
    check_same,
    describe,
    metric_name,
)
from jaxhash.retrieval.metrics import map_name
from jaxhash.sweep._plan import Plan

_NAME = "results.json"
_STORED = JsonFormat(1, "move it, or " + ANOTHER_FOLDER)
_CLASSES_IN_NOTE = 20
_OUTDATED = " (earlier code)"
_SEARCHES = {
    "floats": "the features, without hashing",
    "codes": "the codes alone",
    "collection": "a collection",
    "logistic": "the features and a classifier",
}


def stored_protocol(folder: Path) -> Record | None:
    return _STORED.read(folder / _NAME, lambda stored: dict(stored["protocol"]))


def stored_entries(folder: Path, protocol: Record) -> dict[str, Record]:
    """The entries so far, by their study's name. Those of another protocol are refused."""
    path = folder / _NAME

    def entries(stored: Record) -> dict[str, Record]:
        check_same(dict(stored["protocol"]), protocol, f"cannot add to {path}, which")
        return {entry["study"]: {"study": entry["study"], **entry} for entry in stored["results"]}

    return _STORED.read(path, entries) or {}


def store_entry(folder: Path, protocol: Record, entry: Record) -> dict[str, Record]:
    """Store `entry` in place of its study's earlier one, and give all the entries.

    Those that the same method gave with other code are marked as outdated.
    """
    with FileLock(folder / f".{_NAME}.lock"):
        entries = stored_entries(folder, protocol) | {entry["study"]: entry}
        for other in entries.values():
            if "title" in other and _series(other) == _series(entry):
                other["outdated"] = other["tuned_method"] != entry["tuned_method"]
        _STORED.write(folder / _NAME, {"protocol": protocol, "results": list(entries.values())})
    return entries


def _series(entry: Record) -> tuple[str, str]:
    """What the studies of a user's method share, whatever their code and their bits."""
    return entry["method"], entry["study"].rsplit("-", 2)[0]


def score_rows(entries: Sequence[Record], protocol: Mapping[str, Any]) -> list[list[str]]:
    """Each tuned model's test scores, above those of its baselines."""
    header = ["bits", "model", f"test {map_name(protocol['cutoff'])}"]
    directions = list(entries[0].get("test_map_by_direction", ()))
    rows = [[*header, *directions, f"precision@{protocol['precision_at']}", "parameters"]]
    for entry in entries:
        params = ", ".join(
            _shown(*pair) for pair in (entry.get("params") or entry["best_params"]).items()
        )
        tuned = f"tuned {entry.get('title', entry['method'])}"
        for name, scores in {tuned: entry, **entry["baselines"]}.items():
            name += _OUTDATED if entry.get("outdated") else ""
            maps = scores["test_map"], *(scores["test_map_by_direction"][x] for x in directions)
            figures = [f"{score:z.4f}" for score in (*maps, scores["test_precision"])]
            rows.append([str(entry["bits"]), name, *figures, params if scores is entry else ""])
    return rows


def first_result_rows(entries: Sequence[Record]) -> list[list[str]]:
    """The kinds of search for each model. Results from before this table have no rows."""
    rows = []
    for entry in entries:
        for name, scores in entry.get("first_results", {}).get("searches", {}).items():
            *precisions, size = scores.values()
            figures = [*(f"{precision:z.4f}" for precision in precisions), f"{size:,}"]
            search = _SEARCHES[name] + (_OUTDATED if entry.get("outdated") else "")
            rows.append([str(entry["bits"]), search, *figures])
    return rows and [["bits", "search", "precision@1", "precision@10", "bytes an item"], *rows]


def _shown(name: str, value: object) -> str:
    return f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}"


def remarks(entry: Record) -> list[str]:
    failed = f" ({entry['failed_trials']} failed)" if entry["failed_trials"] else ""
    lines = [f"{entry['trials']} trials{failed}, {entry['seconds_per_trial']:.2f} s each"]
    if entry.get("outdated"):
        lines.append(f"these figures are from earlier code of {entry['title']}")
    for kind, title in (("refinement", "refinement"), ("open", "s2d-open")):
        if tried := entry.get(kind):
            verdict = "kept" if tried["kept"] else "not kept"
            change = f"{tried['before']:z.4f} before, {tried['after']:z.4f} after"
            lines.append(f"{title} was {verdict}: on validation, {change}")
    if "guessed_labels" in entry:
        used = f"{entry['guessed_labels']:,} of them with guessed labels"
        lines.append(
            f"{entry['unlabelled_rows']:,} rows have no label; the model trained on {used}"
        )
    if "scaling" in entry:
        lines.append(entry["scaling"])
    if entry["database_codes"] == "learned":
        lines.append("the database holds the learned codes")
    if first := entry.get("first_results"):
        sizes = "{queries:,} test queries and {database_size:,} items".format(**first)
        lines.append(f"precision@1 and precision@10 are measured on {sizes}")
        if "note" in first:
            lines.append(first["note"])
    gain = entry["test_map_asymmetric"] - entry["test_map"]
    return [
        *lines,
        f"asymmetric search gives an mAP of {entry['test_map_asymmetric']:z.4f} ({gain:+z.4f})",
    ]


def summarise(
    plan: Plan, entries: Sequence[Record], described: bool = False
) -> list[str | TextRows]:
    """Paragraphs and tables, which begin with the protocol if it is to be `described`."""
    lines = [f"{entry['bits']} bits: {line}" for entry in entries for line in remarks(entry)]
    lines.append(f"a random ranking has a precision of {entries[0]['chance']:z.3f}")
    parts: list[str | TextRows] = [describe(plan.record)] if described else []
    parts += [score_rows(entries, plan.record), first_result_rows(entries), "\n".join(lines)]
    if folder := plan.folder:
        names = [
            x for entry in entries for x in entry.get("models", {None: entry["model"]}).values()
        ]
        files = [["model", str(folder / name)] for name in names]
        files += [["results", str(folder / _NAME)], ["report", str(folder / "report.html")]]
        dashboard = "To inspect the study (this needs the dashboard extra):"
        parts += [plain_table(files), f"{dashboard}\n{plan.address.dashboard_command()}"]
    return [part for part in parts if part]


def leave_note(study: Study, plan: Plan) -> None:
    """Explain the study to the dashboard, if that is installed and shows no note yet."""
    try:
        from optuna_dashboard import get_note, save_note
    except ImportError:
        return
    if get_note(study):
        return
    names, record = plan.protocol.data.class_names, plan.record
    left_out = " of classes that they leave out" if plan.validates_on_unseen_classes else ""
    more = f" and {len(names) - _CLASSES_IN_NOTE:,} more" if len(names) > _CLASSES_IN_NOTE else ""
    paragraphs = [
        f"Study {study.study_name}. Trials maximise {metric_name(record['metric'], record)} on "
        f"{record['validation_queries']:,} validation queries, from the training rows{left_out}.",
        f"Method: {plan.space.method.title}.",
        f"Protocol: {describe(record)}.",
        f"Classes: {', '.join(names[:_CLASSES_IN_NOTE])}{more}.",
    ]
    save_note(study, "\n\n".join(map(markdown, paragraphs)))
