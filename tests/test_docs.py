"""The Python examples in the Markdown pages run and print what the pages say, and links resolve.

A page's `python` blocks run in order, in one namespace. A comment at the start of a line shows what
is printed. A `py` block is a fragment, and is not run.
"""

import re

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
NEEDS_STORES = "stores.md"  # tests/store/test_export.py runs its examples against the real stores
DECIMAL = re.compile(r"\d+\.\d+")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [x for x in PAGES if examples(x) and x.name != NEEDS_STORES], ids=lambda x: x.name
)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code in examples(page):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        shown = "".join(re.findall(r"^# (.*\n)", code, re.MULTILINE))
        assert DECIMAL.sub("", printed) == DECIMAL.sub("", shown)
        numbers = [[float(x) for x in DECIMAL.findall(text)] for text in (printed, shown)]
        assert numbers[0] == pytest.approx(numbers[1], abs=0.025)  # processors round differently


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_to_a_file_and_a_heading(page):
    broken = []
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
