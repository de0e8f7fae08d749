"""A flag that cannot act is refused, and a flag that is advised exists."""

import argparse
import ast
import re
from pathlib import Path

import numpy as np
import pytest

import jaxhash
from jaxhash.cli import main
from jaxhash.cli._main import COMMANDS
from jaxhash.data.codes import Codes, write_codes
from tests.cli.foreign import ARRAYS, BITS, DATABASE, LABELS, QUERIES, write
from tests.support import ROOT

pytestmark = pytest.mark.usefixtures("scratch")
SHARED = {"_sources.py": ("collection", "index", "search", "evaluate", "export")}


def flags_of(name):
    parser = argparse.ArgumentParser()
    COMMANDS[name].add_arguments(parser)
    return set(parser._option_string_actions)


def advised(text):
    """The flags in a message, but for those of another command that it spells out."""
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*[a-z](?![\w-])", re.sub("`.*?`", "", text)))


def messages(path):
    """The strings of a module, but for its docstrings and the help of its flags."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    skipped = {node.value for node in nodes if isinstance(node, ast.Expr)}
    skipped |= {x.value for x in nodes if isinstance(x, ast.keyword) and x.arg == "help"}
    constants = [x.value for x in nodes if isinstance(x, ast.Constant) and x not in skipped]
    return [value for value in constants if isinstance(value, str)]


def test_every_advised_flag_exists():
    """A module may name only the flags of the commands that it serves."""
    served = {ROOT / "jaxhash/cli" / module: list(names) for module, names in SHARED.items()}
    for name, command in COMMANDS.items():
        served.setdefault(Path(command.add_arguments.__code__.co_filename), []).append(name)
    for path, names in served.items():
        flags = set().union(*map(flags_of, names))
        assert [text for text in messages(path) if advised(text) - flags] == []


def test_only_the_commands_spell_flags():
    paths = [path for path in (ROOT / "jaxhash").rglob("*.py") if path.parent.name != "cli"]
    assert [text for path in paths for text in messages(path) if advised(text)] == []


@pytest.mark.parametrize("name", ["search", "evaluate"])
def test_advice_names_the_flag_of_the_side(name, command, capsys):
    np.savez("two.npz", a=BITS, b=BITS)
    good = write("d", "signs", DATABASE)
    assert advised(command(name, "two.npz", fails=True)) == {"--key"}
    assert advised(command(name, good, "--queries", "two.npz", fails=True)) == {"--query-key"}
    main([name, good, "--queries", "two.npz", "--query-key", "a"])
    assert advised(capsys.readouterr().err) == {"--query-labels"}


@pytest.mark.parametrize(
    "line",
    [
        "search bare.npy --rows 0 --unlabelled 3",
        *(
            f"evaluate ours.npz {flag}"
            for flag in (
                "--key codes",
                "--ids name",
                "--items rows",
                "--delimiter ,",
                "--form bits",
                "--threshold 0",
                "--query-key codes",
                "--query-form bits",
                "--queries ours.npz --form bits",
                "--queries ours.npz --query-ids name",
                "--queries d.npz --bit-order big",
                "--queries q.npz --query-bit-order big --bit-order big",
            )
        ),
        "evaluate d.npz --threshold 0.5",
        "evaluate d.npz --queries d.npz --threshold 0.5",
        "evaluate d.npz --key codes --encoding cp1252",
        "evaluate q.npz --queries q.npz --bit-order big",
        "evaluate q.npz --queries d.npz --bit-order big --query-bit-order big",
    ],
)
def test_a_flag_with_no_effect_is_refused(line, command):
    write_codes("ours.npz", Codes(ARRAYS["little"], 64, LABELS))
    write("d", "signs", DATABASE), write("q", "bytes", QUERIES), np.save("bare.npy", BITS)
    message = command(*line.split(), fails=True)
    assert line.split()[-2] in message
    assert "no effect" in message or "goes with" in message


def test_a_tilde_is_the_home_folder_wherever_a_file_is_named(
    command, data_file, scratch, monkeypatch
):
    monkeypatch.setenv("HOME", str(scratch / "home"))
    command("fit", "--data", data_file, "--method", "pca-rr", "--bits", 8, "--out=~/a.npz")
    jaxhash.save(jaxhash.load("~/a.npz"), "~/b.npz")
    with pytest.raises(jaxhash.InputError, match="also an input"):
        jaxhash.export("~/b.npz", "~/b.npz", "onnx")
    assert sorted(str(x.relative_to(scratch)) for x in scratch.rglob("*.npz")) == [
        "home/a.npz",
        "home/b.npz",
    ]


def test_an_options_own_flag_cannot_contradict_set(data_file, capsys):
    with pytest.raises(SystemExit):
        main(["fit", "--data", str(data_file), "--out", "m.npz", "--lam", "1", "--set", "lam=2"])
    assert "gives lam two values" in capsys.readouterr().err
