"""`results.json`: one protocol, and an entry for each study that was finished under it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from filelock import FileLock

from jaxhash.base.archive import check_version
from jaxhash.base.errors import InputError
from jaxhash.base.files import write_text
from jaxhash.experiment.protocol import check_same

FORMAT_VERSION = 1
NAME = "results.json"

Entry = dict[str, Any]


def read(folder: Path, protocol: Mapping[str, Any]) -> list[Entry]:
    """The entries so far. Those of another protocol or a later release are refused."""
    path = folder / NAME
    if not path.exists():
        return []
    try:
        stored = json.loads(path.read_bytes())
        check_version(stored.get("format_version"), FORMAT_VERSION, path)
        what = f"cannot add to {path}, which"
        check_same(stored["protocol"], protocol, what, "use another --out")
        return [{"study": entry["study"], **entry} for entry in stored["results"]]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}): move it, or use another --out") from None


def stored_protocols(folder: Path) -> list[dict[str, Any]]:
    """The protocol of the stored results, if any. A damaged file is left for `read` to report."""
    try:
        return [dict(json.loads((folder / NAME).read_bytes())["protocol"])]
    except (OSError, ValueError, KeyError, TypeError):
        return []


def add(folder: Path, protocol: Mapping[str, Any], entry: Entry) -> list[Entry]:
    """Store `entry` in place of its study's earlier one, and give all the entries."""
    with FileLock(folder / f".{NAME}.lock"):
        entries = {stored["study"]: stored for stored in (*read(folder, protocol), entry)}
        results = list(entries.values())
        content = {"format_version": FORMAT_VERSION, "protocol": protocol, "results": results}
        write_text(folder / NAME, json.dumps(content, indent=1, allow_nan=False) + "\n")
    return results
