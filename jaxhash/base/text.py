"""Tables, and users' text kept as text in each format."""

import csv
import difflib
import html
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress

TextRows = Sequence[Sequence[str]]
Places = Collection[tuple[int, int]]  # cells of a table, by row and column

_PAGE_WIDTH = 95  # in characters of a table
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
_LATEX |= {chr(ord("α") + at): f"$\\{name}$" for at, name in enumerate(_GREEK.split())}
# The other capitals look like Latin letters, and LaTeX has no commands for them.
_CAPITALS = (
    r"A B $\Gamma$ $\Delta$ E Z H $\Theta$ I K $\Lambda$ M N $\Xi$ O $\Pi$ P $\Sigma$ $\Sigma$ T "
    r"$\Upsilon$ $\Phi$ X $\Psi$ $\Omega$"
)
_LATEX |= {chr(ord("α") + at).upper(): name for at, name in enumerate(_CAPITALS.split())}
_LATEX |= {"\N{GREEK SMALL LETTER OMICRON}": "$o$", "±": r"$\pm$", "`": r"\textasciigrave{}"}
_LATEX |= {mark: f"{{{mark}}}" for mark in "[]*"} | {mark: "\\" + mark for mark in "&%$#_{}"}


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
    escaped = "".join(_LATEX.get(mark, mark) for mark in printable(text))
    return re.sub("-(?=-)", "-{}", escaped)  # or two hyphens would become a dash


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


def markdown_table(rows: TextRows, bold: Places = (), daggers: Places = ()) -> str:
    def cell(row: int, column: int) -> str:
        text = markdown(rows[row][column]) + "†" * ((row, column) in daggers)
        return f"**{text}**" if (row, column) in bold else text

    columns = range(len(rows[0]))
    lines = [f"| {' | '.join(cell(row, x) for x in columns)} |" for row in range(len(rows))]
    return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])


def html_table(rows: TextRows) -> str:
    def line(tag: str, row: Sequence[str]) -> str:
        cells = (f'<{tag} style="text-align: left">{html.escape(x)}</{tag}>' for x in row)
        return f"<tr>{''.join(cells)}</tr>"

    return f"<table>{line('th', rows[0])}{''.join(line('td', row) for row in rows[1:])}</table>"


def latex_table(
    rows: TextRows,
    caption: str,
    label: str,
    bold: Places = (),
    daggers: Places = (),
    above: Sequence[str] = (),
) -> str:
    """It needs the booktabs package, and graphicx if it is so wide that it must be shrunk.

    `above` may have a title for each column, which neighbours share.
    """

    def cell(row: int, column: int) -> str:
        text = latex(rows[row][column]) + r"$^\dagger$" * ((row, column) in daggers)
        return rf"\textbf{{{text}}}" if (row, column) in bold else text

    width = len(rows[0])
    header, *body = (
        " & ".join(cell(row, column) for column in range(width)) + r" \\"
        for row in range(len(rows))
    )
    opening = [r"\begin{table*}", r"\centering", _latex_caption(caption, f"tab:{label}")]
    tabular = [rf"\begin{{tabular}}{{l{'c' * (width - 1)}}}", r"\toprule"]
    tabular += [*_latex_titles(above), header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
    if max(map(len, plain_table(rows).splitlines())) > _PAGE_WIDTH:
        tabular = [r"\resizebox{\linewidth}{!}{%", *tabular, "}"]
    return "\n".join([*opening, *tabular, r"\end{table*}"])


def _latex_titles(above: Sequence[str]) -> list[str]:
    cells, rules, last = [], "", 0
    for title, columns in itertools.groupby(above):
        first, last = last + 1, last + len([*columns])
        cells.append(rf"\multicolumn{{{last - first + 1}}}{{c}}{{{latex(title)}}}")
        rules += rf"\cmidrule(lr){{{first}-{last}}}" if title else ""
    return [" & ".join(cells) + r" \\", rules] if rules else []


def latex_figure(name: str, caption: str) -> str:
    """The picture in `name`.pdf. It needs the graphicx package."""
    picture = rf"\includegraphics[width=\linewidth]{{{name}.pdf}}"
    below = _latex_caption(caption, f"fig:{name}")
    return "\n".join([r"\begin{figure*}", r"\centering", picture, below, r"\end{figure*}"])


def _latex_caption(caption: str, label: str) -> str:
    return rf"\caption{{{latex(caption)}}}\label{{{label}}}"


def as_value(text: str) -> object:
    """An option's value, as a command line gives it."""
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return None if text == "None" else {"true": True, "false": False}.get(text.lower(), text)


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
