"""Weka's ARFF, dense or sparse, with Mulan's or MEKA's way of naming the labels.

SciPy's parser reads neither sparse rows nor strings, and liac-arff is no longer maintained.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from jaxhash.base.errors import InputError, message
from jaxhash.readers.messages import EmptyError, listing, parsing
from jaxhash.readers.tables.columns import is_label_name
from jaxhash.readers.tables.table import SAMPLE_ROWS, Table, TableRow, read_lines

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(rf"{_QUOTED}|%.*|[{{}},]|[^\s{{}},]+")
_PART = re.compile(r"[-_.](train|test|tra|tst|val|valid)\w*$", re.IGNORECASE)


class _Attribute(NamedTuple):
    name: str
    omitted: str  # what a sparse row means by leaving it out
    values: frozenset[str] | None = None  # of a nominal attribute


def open_arff(path: Path, encoding: str | None, labels: str | None) -> Table:
    """Read the header. `labels` is the option, which may name Mulan's XML file."""
    relation, attributes, start = _header(path, encoding)
    names = [attribute.name for attribute in attributes]

    def rows(indices: Sequence[int]) -> Iterator[TableRow]:
        for line, text in islice(enumerate(read_lines(path, encoding), 1), start, None):
            if tokens := _tokens(text):
                yield TableRow(line, _cells(tokens, attributes, line)).only(indices)

    sample = list(islice(rows(range(len(names))), SAMPLE_ROWS))
    if not sample:
        raise EmptyError("the table has a header but no rows")
    count = sum(1 for _ in read_lines(path, encoding)) - start
    nominal = [i for i, attribute in enumerate(attributes) if attribute.values is not None]
    notes, declared = [], []
    if xml := _label_list(path, labels):
        declared = _mulan_labels(xml, names)
        notes.append(f"{xml.name} lists the labels")
    elif meka := re.search(r"-C\s+(-?\d+)", relation):
        every, number = list(range(len(names))), int(meka[1])
        declared = every[:number] if number >= 0 else every[number:]
    elif nominal == [len(names) - 1] and not any(map(is_label_name, names)):
        declared = nominal  # Weka takes the last attribute for the class
    return Table(names, sample, count, rows, notes, labels=declared, nominal=frozenset(nominal))


def _tokens(line: str) -> list[str]:
    return [token for token in _TOKEN.findall(line) if token[0] != "%"]


def _unquoted(token: str) -> str:
    if len(token) > 1 and token[0] in "'\"" and token[-1] == token[0]:
        return re.sub(r"\\(.)", lambda x: " " if x[1] in "nrt" else x[1], token[1:-1]).strip()
    return "" if token == "?" else token


def _values(tokens: list[str]) -> list[str]:
    """Split at the commas, or at the spaces if there are none."""
    if "," not in tokens:
        return list(map(_unquoted, tokens))
    groups: list[list[str]] = [[]]
    for token in tokens:
        if token == ",":
            groups.append([])
        else:
            groups[-1].append(_unquoted(token))
    return [" ".join(group) for group in groups]


def _header(path: Path, encoding: str | None) -> tuple[str, list[_Attribute], int]:
    relation, attributes = "", list[_Attribute]()
    for line, text in enumerate(read_lines(path, encoding), 1):
        keyword, *rest = _tokens(text) or [""]
        match keyword.lower(), rest:
            case "", _:
                pass
            case "@relation", _:
                relation = text
            case "@data", _ if attributes:
                return relation, attributes, line
            case "@attribute", [name, "{", *inside, "}"] if inside:
                values = _values(inside)
                attributes.append(_Attribute(_unquoted(name), values[0], frozenset([*values, ""])))
            case "@attribute", [name, kind, *_] if kind.lower() in ("numeric", "real", "integer"):
                attributes.append(_Attribute(_unquoted(name), "0"))
            case "@attribute", [name, kind, *_] if kind.lower() in ("string", "date"):
                attributes.append(_Attribute(_unquoted(name), ""))
            case _:
                raise InputError(
                    f"line {line}: {text.strip()[:60]!r} is not a numeric, nominal, string or "
                    "date attribute of an ARFF header"
                )
    raise InputError("the ARFF header has no @data line: the file may be truncated")


def _cells(tokens: list[str], attributes: list[_Attribute], line: int) -> list[str]:
    if len(tokens) > 4 and tokens[-3] == "{" and tokens[-1] == "}":  # the row's weight
        tokens = tokens[: -4 if tokens[-4] == "," else -3]
    if tokens[0] != "{":
        cells = _values(tokens)
    else:
        cells = [attribute.omitted for attribute in attributes]
        pairs = [token for token in tokens[1:-1] if token != ","]
        known = all(x.isdecimal() and int(x) < len(cells) for x in pairs[::2])
        if tokens[-1] != "}" or len(pairs) % 2 or not known:
            raise InputError(
                f"line {line} is not a sparse row such as {{0 1.5, 3 cat}}, with attributes "
                f"from 0 to {len(cells) - 1}"
            )
        for index, value in zip(pairs[::2], pairs[1::2], strict=True):
            cells[int(index)] = _unquoted(value)
    if len(cells) != len(attributes):
        raise InputError(f"line {line} has {len(cells)} values for {len(attributes)} attributes")
    for cell, (name, _, values) in zip(cells, attributes, strict=True):
        if values is not None and cell not in values:
            raise InputError(f"line {line}: {cell[:40]!r} is not a declared value of {name}")
    return cells


def _label_list(path: Path, labels: str | None) -> Path | None:
    """Find Mulan's file: `scene.xml` serves `scene.arff` and `scene-train.arff`."""
    if labels and labels.lower().endswith(".xml"):
        return Path(labels).expanduser()
    stem = re.sub(r"(\.arff)?(\.gz|\.bz2)?$", "", path.name, flags=re.IGNORECASE)
    beside = (path.with_name(f"{name}.xml") for name in (stem, _PART.sub("", stem)))
    return next((file for file in beside if file.is_file() and labels in (None, "none")), None)


def _mulan_labels(xml: Path, names: list[str]) -> list[int]:
    if not xml.is_file():
        raise InputError(f"there is no labels file {xml}")
    with parsing(xml.name):
        nodes = ElementTree.parse(xml).findall(".//{*}label")
    listed = {node.get("name", "").strip() for node in nodes}
    if not listed:
        raise InputError(message("{} lists no labels: name their columns with {labels}", xml.name))
    if absent := sorted(listed.difference(names)):
        raise InputError(f"{xml.name} lists labels that are not attributes: {listing(absent)}")
    return [index for index, name in enumerate(names) if name in listed]
