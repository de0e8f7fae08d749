import dataclasses
import re

import pytest
from hypothesis import given

from jaxhash import InputError
from jaxhash.experiment.comparison.config import CompareFile
from jaxhash.experiment.settings import read
from jaxhash.experiment.space import make_space
from jaxhash.experiment.sweep.config import SweepSettings
from tests.support import ROOT, damaged, seeded

EXAMPLE = (ROOT / "sweeps" / "digits.toml").read_bytes()


@pytest.mark.parametrize("path", sorted((ROOT / "sweeps").iterdir()), ids=lambda path: path.name)
def test_the_shipped_configurations_set_something(path):
    kind = CompareFile if path.name.startswith("compare") else SweepSettings
    assert read(kind, path, {}) != kind()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_flag_overrides_the_file(encoding, tmp_path):
    (tmp_path / "c.toml").write_text(EXAMPLE.decode(), encoding)
    settings = read(SweepSettings, tmp_path / "c.toml", {"trials": 7, "options": {"runs": 2}})
    assert (settings.trials, settings.bits) == (7, (16, 32))
    assert settings.options == {"anchors": 500, "runs": 2}


def test_every_setting_is_documented():
    pages = {SweepSettings: "sweep.md", CompareFile: "compare.md"}
    common = (ROOT / "docs/data.md").read_text() + (ROOT / "docs/sweep.md").read_text()
    for kind, page in pages.items():
        text = (common + (ROOT / "docs" / page).read_text()).replace("-", "_")
        names = [field.name for field in dataclasses.fields(kind)]
        assert [name for name in names if not re.search(rf"__{name}\b|\[{name}\]", text)] == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trails = 3", "unknown key 'trails': did you mean 'trials'"),
        ("trials = 'many'", "trials must be a whole number"),
        ("trials = 0", "trials must be at least 1"),
        ("bits = [12, 2000]", "bits must be from 1 to 1,024"),
        ("ties = 'none'", "ties must be one of"),
        ("trials =", "not valid TOML"),
        ("[space]\ngamma = [1, 2]", "does not take the option 'gamma'"),
        ("[space]\nalpha = [2, 1]", "needs low ≤ high"),
        ("[space]\nalpha = 3", "must be [low, high]"),
        ("[options]\nlam = 0", "lam must be positive"),
        ("[options]\nlam = 1\n[space]\nlam = [1, 2]", "both fixed and searched"),
    ],
)
def test_a_wrong_setting_is_named(text, message, command, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    assert message in command("sweep", tmp_path / "c.toml", "--out", tmp_path, fails=True)


@seeded(300)
@given(damaged(EXAMPLE[EXAMPLE.index(b"data =") :]))
def test_a_damaged_file_gives_settings_or_an_error(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(data)
    try:
        settings = read(SweepSettings, path, {})
        space = make_space(settings.method, settings.preset, settings.options, settings.space)
    except InputError as error:
        assert len(str(error)) > 15
    else:
        assert all(0 <= low <= high for low, high in space.ranges.values())
