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
from jaxhash.experiment.sweep.plan import Plan

_NAME = "results.json"
_STORED = JsonFormat("results", 2, "move it, or " + ANOTHER_FOLDER)
_CLASSES_IN_NOTE = 20
_SHOWN = "map", "precision"  # the metrics that every table has
_OUTDATED = " (earlier version)"
_FOR = {
    "trained": "a database of the training rows",
    "new": "a database of new items",
    "both": "both a database of the training rows and one of new items",
}
_FOLLOW_UPS = {"correction": "correcting labels", "refinement": "refinement", "open": "s2d-open"}
_SEARCHES = {
    "floats": "the features, without hashing",
    "codes": "the codes alone",
    "collection": "a collection",
    "logistic": "the features and a classifier",
}


def stored_entries(folder: Path, protocol: Record) -> dict[str, Record]:
    """The entries so far, by their study's name. Those of another protocol are refused."""
    path = folder / _NAME

    def entries(stored: Record) -> dict[str, Record]:
        check_same(dict(stored["protocol"]), protocol, f"cannot add to {path}, which")
        return {entry["study"]: {"study": entry["study"], **entry} for entry in stored["results"]}

    return _STORED.read(path, entries) or {}


def store_entry(folder: Path, protocol: Record, entry: Record) -> dict[str, Record]:
    """Store `entry` in place of its study's earlier one, and give all the entries.

    Those that the same method gave in another version are marked as outdated.
    """
    with FileLock(folder / f".{_NAME}.lock"):
        entries = stored_entries(folder, protocol) | {entry["study"]: entry}
        for other in entries.values():
            if other["tuned_method"] == entry["tuned_method"]:
                other["outdated"] = other["version"] != entry["version"]
        _STORED.write(folder / _NAME, {"protocol": protocol, "results": list(entries.values())})
    return entries


def headline(entry: Record) -> str:
    """Whether tuning helped, and by how much."""
    gains, lead = entry["gain"], entry["lead"]
    if entry["improved"] and gains:
        found = {"trained": "the test mAP", "new": "that of new items"}
        changes = (f"{found[kind]} by {_gain(*gain)}" for kind, gain in gains.items())
        return f"tuning helped on validation, and changed {', and '.join(changes)}"
    if entry["improved"]:
        return "tuning helped, since the untuned model fails"
    if lead is None:
        return "there was nothing to tune"
    reason = f"led it by {lead['gain']:z.4f} on validation, and the noise is {lead['noise']:.4f}"
    if lead["gain"] > lead["noise"]:
        reason = f"was worse on {_FOR[lead['loses_on'][0]]}"
    elif lead["gain"] <= 0:
        reason = "did not lead it on validation"
    return f"tuning found nothing, so the untuned model is kept: the best trial {reason}"


def _gain(mean: float, margin: float) -> str:
    return f"{mean:+z.4f} ± {margin:.4f}"


def score_rows(entries: Sequence[Record], protocol: Mapping[str, Any]) -> list[list[str]]:
    """Each chosen model's test scores, above its gain and its baselines."""
    directions = list(entries[0].get("test_map_by_direction", ()))
    header = ["bits", "model", "anchors", f"test {metric_name('map', protocol)}", "of new items"]
    header += [*directions, f"precision@{protocol['precision_at']}"]
    own = [x for x in dict.fromkeys(y.get("metric", "map") for y in entries) if x not in _SHOWN]
    rows = [[*header, *(metric_name(name, protocol) for name in own), "parameters"]]
    for entry in entries:
        bits, note = str(entry["bits"]), _OUTDATED if entry.get("outdated") else ""
        improved, baselines = entry.get("improved", True), dict(entry["baselines"])
        if not improved:
            baselines.pop("untuned")
        chosen = f"{'tuned' if improved else 'untuned'} {entry.get('title', entry['method'])}"
        for name, row in {chosen: entry, **baselines}.items():
            scores = [row["test_map"], row["new_items_map"]]
            scores += [
                *(row["test_map_by_direction"][x] for x in directions),
                row["test_precision"],
                *(row.get("test_score") if x == entry.get("metric") else None for x in own),
            ]
            figures = ["" if score is None else f"{score:z.4f}" for score in scores]
            params = ", ".join(_shown(*x) for x in row["params"].items() if x[0] != "anchors")
            rows.append([bits, name + note, str(row["anchors"] or ""), *figures, params])
            if name == "untuned":
                gains = [_gain(*gain) for gain in entry["gain"].values()]
                gain = [bits, f"the gain, with its 95% interval{note}", "", *gains]
                rows.append(gain + [""] * (len(rows[0]) - len(gain)))
    return rows


def first_result_rows(entries: Sequence[Record]) -> list[list[str]]:
    """The kinds of search for each model. A model of several views has no rows."""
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
        lines.append(f"these figures are from another version of {entry['tuned_method']}")
    for kind, title in _FOLLOW_UPS.items():
        if tried := entry.get(kind):
            verdict = "kept" if tried["kept"] else "not kept"
            change = f"{tried['before']:z.4f} before, {tried['after']:z.4f} after"
            lines.append(f"{title} was {verdict}: on validation, {change}")
    if "guessed_labels" in entry:
        used = f"{entry['guessed_labels']:,} of them with guessed labels"
        lines.append(
            f"{entry['unlabelled_rows']:,} rows have no label; the model trained on {used}"
        )
    if "model_bytes" in entry:
        size, seconds = entry["model_bytes"], entry["seconds_to_encode_a_row"]
        cost = f"takes {size / 1e6:.2g} MB, and {seconds * 1e6:,.1f} µs to encode a row of a batch"
        lines.append(f"the tested model was trained on {entry['trained_rows']:,} rows; it {cost}")
    if entry.get("refit"):
        lines.append("the model that is given was trained again on every row, and is not tested")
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
    parts.append("\n".join(f"{entry['bits']} bits: {headline(entry)}" for entry in entries))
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


def mark_study(study: Study, entry: Record, folder: Path | None) -> None:
    """Put the outcome where the dashboard shows it."""
    names = "method", "params", "improved", "test_map", "new_items_map", "test_precision"
    outcome = {name: entry[name] for name in names}
    outcome |= {"model": str((folder / entry["model"]).absolute())} if folder else {}
    stored = study.user_attrs
    for name in (name for name, value in outcome.items() if stored.get(name, ...) != value):
        study.set_user_attr(name, outcome[name])


def leave_note(study: Study, plan: Plan) -> None:
    """Explain the study to the dashboard, if that is installed and shows no note yet."""
    try:
        from optuna_dashboard import get_note, save_note
    except ImportError:
        return
    if get_note(study):
        return
    names, record = plan.protocol.data.class_names, study.user_attrs["jaxhash"]
    left_out = " of classes that they leave out" if plan.validates_on_unseen_classes else ""
    more = f" and {len(names) - _CLASSES_IN_NOTE:,} more" if len(names) > _CLASSES_IN_NOTE else ""
    purpose = _FOR[record["tune_for"]]
    paragraphs = [
        f"Study {study.study_name}. Trials maximise {metric_name(record['metric'], record)} on "
        f"{record['validation_queries']:,} validation queries, from the training rows{left_out}.",
        f"Each trains on {record['trial_rows']:,} rows, and is scored for {purpose}.",
        f"Method: {plan.space.method.title}.",
        f"Protocol: {describe(record)}.",
        f"Classes: {', '.join(names[:_CLASSES_IN_NOTE])}{more}.",
    ]
    save_note(study, "\n\n".join(map(markdown, paragraphs)))
