"""The notebooks run, and are committed with clean outputs.

`pytest -m notebooks` executes them. `python tests/test_notebooks.py` executes them in place, all
of them or those that are named.
"""

import json
import re
import sys
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def execute(path: Path):
    """The notebook with fresh outputs. A cell that raises, or fails an assert, raises here."""
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": path.parent}}
    return NotebookClient(
        notebook, timeout=600, record_timing=False, coalesce_streams=True, resources=resources
    ).execute()


def check_outputs(notebook) -> None:
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        assert output["output_type"] != "error" and output.get("name") != "stderr", output
        text = "".join(output.get("text") or output["data"]["text/plain"])
        assert not re.search(r"(?<![\w.])/\w+/\w+|[A-Z]:\\", text), "a path of someone's machine"


@each_notebook
def test_is_committed_with_its_outputs(path):
    check_outputs(json.loads(path.read_text(encoding="utf-8")))
    assert path.stat().st_size < 400_000


@pytest.mark.notebooks
@each_notebook
def test_runs(path):
    check_outputs(execute(path))


if __name__ == "__main__":
    import nbformat

    for path in list(map(Path, sys.argv[1:])) or NOTEBOOKS:
        nbformat.write(execute(path), path)
        print(path.name)
