"""Tables, and users' text kept as text in each format."""

import csv
import difflib
import html
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

TextRows = Sequence[Sequence[str]]

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
}
_LATEX |= {"±": r"$\pm$", "α": r"$\alpha$", "β": r"$\beta$", "λ": r"$\lambda$"}
_LATEX |= {"[": "{[}", "]": "{]}"} | {mark: "\\" + mark for mark in "&%$#_{}"}


def printable(text: object) -> str:
    """One line, with no control character that a terminal or a parser would act on."""
    return "".join(
        repr(mark)[1:-1] if unicodedata.category(mark) in ("Cc", "Cs", "Zl", "Zp") else mark
        for mark in str(text)
    )


def markdown(text: object) -> str:
    """Escape text so that Markdown shows no link, HTML, emphasis or maths in it."""
    line = printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return re.sub(r"([\\`*_\[\]|~$#!]|^[-+=]|:(?=//)|(?<=www)\.)", r"\\\1", line)


def latex(text: object) -> str:
    return "".join(_LATEX.get(mark, mark) for mark in printable(text))


def csv_table(rows: Sequence[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: object) -> object:
        formula = isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value)
        return f"'{value}" if formula else value

    buffer = io.StringIO()
    csv.writer(buffer).writerows([cell(value) for value in row] for row in rows)
    return buffer.getvalue()


def plain_table(rows: TextRows) -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def markdown_table(rows: TextRows) -> str:
    lines = [f"| {' | '.join(map(markdown, row))} |" for row in rows]
    return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])


def html_table(rows: TextRows) -> str:
    def line(tag: str, row: Sequence[str]) -> str:
        cells = (f'<{tag} style="text-align: left">{html.escape(x)}</{tag}>' for x in row)
        return f"<tr>{''.join(cells)}</tr>"

    return f"<table>{line('th', rows[0])}{''.join(line('td', row) for row in rows[1:])}</table>"


def latex_table(rows: TextRows, caption: str) -> str:
    """It needs the booktabs package."""
    header, *body = (" & ".join(map(latex, row)) + r" \\" for row in rows)
    opening = [r"\begin{table*}", r"\centering", rf"\caption{{{latex(caption)}}}"]
    tabular = [
        rf"\begin{{tabular}}{{l{'c' * (len(rows[0]) - 1)}}}",
        r"\toprule",
        header,
        r"\midrule",
    ]
    return "\n".join([*opening, *tabular, *body, r"\bottomrule", r"\end{tabular}", r"\end{table*}"])


def some(names: Sequence[object]) -> str:
    """The first few, for a message.

    >>> some(["007", "a", "b", "c", "d"])
    "'007', 'a', 'b' and 2 more"
    """
    count = len(names) if len(names) <= 4 else 3
    shown = (repr(str(name)) if isinstance(name, str) else str(name) for name in names[:count])
    return ", ".join(shown) + (f" and {len(names) - count:,} more" if len(names) > count else "")


def repeated(names: Sequence[str]) -> list[str]:
    if len(set(names)) == len(names):
        return []
    return [name for name, count in Counter(names).items() if count > 1]


def suggestion(
    word: str, known: Collection[str], lead: str = "choose from", also: Collection[str] = ()
) -> str:
    """The end of a message about an unknown word: the likeliest one, and all that are known.

    >>> suggestion("anchor", ["anchors", "width"])
    "did you mean 'anchors'? Otherwise, choose from anchors, width"
    """
    near = difflib.get_close_matches(word.lower(), [*known, *also], 1, cutoff=0.65)
    hint = f"did you mean {near[0]!r}? Otherwise, " if near else ""
    return f"{hint}{lead} {', '.join(known)}"
