"""The Python examples in the Markdown pages run and print what the pages say, and links resolve.

A page's `python` blocks run in order, in one namespace. A comment at the start of a line shows what
is printed. A `py` block is a fragment, and is not run.
"""

import re
import shlex
from importlib.util import find_spec

import numpy as np
import pytest

import jaxhash
from jaxhash.cli._main import _parse
from jaxhash.experiment.settings import read
from jaxhash.experiment.space import make_space
from jaxhash.experiment.sweep.config import SweepSettings
from tests import reference
from tests.support import ROOT, blobs, small

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
NEEDS_STORES = "stores.md"  # tests/store/test_export.py runs its examples against the real stores
DECIMAL = re.compile(r"\d+\.\d+")


def examples(page, language="python"):
    block = rf"^```{language}\n(.*?)^```"
    return re.findall(block, page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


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
        if "sentence_transformers" in code and not find_spec("sentence_transformers"):
            pytest.skip("the page's last example needs sentence-transformers")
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


def test_the_commands_have_the_flags_that_the_pages_show():
    lines = "".join(block for page in PAGES for block in examples(page, "sh"))
    lines = lines.replace("python -m jaxhash.sweep", "jaxhash sweep").replace("\\\n", "")
    commands = re.findall(r"(?:^|&& )jaxhash ([^#&|>\n]+)", lines, re.MULTILINE)
    assert len(commands) > 30
    for command in commands:
        _parse(shlex.split(command))  # which exits if it cannot


def test_the_sweep_takes_the_settings_file_that_its_page_shows(tmp_path):
    (text,) = examples(ROOT / "docs/sweep.md", "toml")
    (tmp_path / "sweep.toml").write_text(text)
    settings = read(SweepSettings, tmp_path / "sweep.toml", {})
    space = make_space(settings.method, None, settings.options, settings.space)
    assert space.ranges["lam"] == (1e-4, 1) and space.choices.keys() == {"selection"}


def test_the_method_page_has_the_algorithm_that_jaxhash_runs():
    page, (rows, labels) = {}, blobs()
    exec(examples(ROOT / "docs/method.md")[0], page)
    rows, one_hot = reference.unit_rows(rows), np.eye(4)[labels].T
    values = reference.kernel_features(rows, rows[:40])
    start = np.random.default_rng(0).choice([-1.0, 1.0], (12, len(rows)))
    found = page["s2dhmlr"](values, one_hot, start.copy(), alpha=0.5, beta=0.1)
    expected = reference.s2dhmlr(start, values, one_hot, alpha=0.5, beta=0.1)[2:]
    for ours, theirs in zip(found, expected, strict=True):  # which other tests compare with ours
        np.testing.assert_allclose(np.squeeze(ours), theirs, atol=1e-6)
    codes = jaxhash.pack(page["fit"](rows.T, one_hot, 12, anchors=40)(rows.T).T)
    options = small("s2d-boost", move_anchors=False, selection="balance")
    own = jaxhash.encode(jaxhash.fit(0, rows, labels, **options), rows)
    scores = [jaxhash.mean_average_precision(x, x, labels, labels) for x in (codes, own)]
    assert scores[0] == pytest.approx(scores[1], abs=0.05) and scores[0] > 0.7


@pytest.mark.parametrize("standardize", [False, True])
def test_the_method_page_has_the_formula_of_a_stored_model(standardize, tmp_path):
    page, (rows, labels) = {"np": np}, blobs()
    exec(examples(ROOT / "docs/method.md")[1], page)
    model = jaxhash.fit(0, rows, labels, **small("s2d-boost", standardize=standardize))
    jaxhash.save(model, tmp_path / "model.npz")
    with np.load(tmp_path / "model.npz") as stored:
        differences = page["encode"](stored, rows) ^ jaxhash.encode(model, rows)
    assert np.unpackbits(differences).mean() <= 0.001
