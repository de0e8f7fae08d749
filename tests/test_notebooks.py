"""The notebooks can be read without being run. `.ci/run` runs them."""

import json
import re

import pytest

from tests.support import ROOT


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_is_stored_with_its_outputs(path):
    cells = [x for x in json.loads(path.read_bytes())["cells"] if x["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    showing = [cell for cell in cells if re.search(r"print\(|plt\.", "".join(cell["source"]))]
    assert showing and all(cell["outputs"] for cell in showing)
    for output in (output for cell in cells for output in cell["outputs"]):
        assert output["output_type"] != "error" and output.get("name") != "stderr"
        text = "".join(output.get("text") or output["data"]["text/plain"])
        assert not re.search(r"""(^|[\s'"(])/\w+/""", text), "an absolute path"
    assert path.stat().st_size < 300_000
