"""The notebooks, and the Python in the README and the manual."""

import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest
from conftest import REPOSITORY

PYTHON_BLOCK = r"(?s)```python\n(.*?)```"


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    "path", sorted(REPOSITORY.glob("examples/*.ipynb")), ids=lambda path: path.name
)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("TPCH_SCALE", "0.01")
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert {"text/html", "image/png"} <= {
        kind for output in outputs for kind in output.get("data", [])
    }


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_examples_of_a_page_run(page, output_of):
    blocks = re.findall(PYTHON_BLOCK, (REPOSITORY / page).read_text())
    assert blocks
    assert output_of("\n".join(blocks))[1] == ""


def test_the_example_of_a_map_table_runs(local):
    local.execute("CREATE MAP TABLE pages")
    [block] = re.findall(PYTHON_BLOCK, (REPOSITORY / "docs/maps.md").read_text())
    names = {"con": local}
    exec(block, names)
    assert names["newest"] == names["found"][0].value == "Welcome"


def test_the_command_is_installed():
    command = [Path(sys.executable).with_name("plait"), ":memory:", "--format", "csv"]
    shown = subprocess.run(command, input="SELECT 7 AS n;", capture_output=True, text=True)
    assert (shown.returncode, shown.stdout) == (0, "n\n7\n")
