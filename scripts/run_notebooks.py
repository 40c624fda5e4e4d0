"""Run every notebook from top to bottom, in this Python."""

import argparse
import re
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
_WAIT = re.compile(r"(senbd_bayes is compiling .*\n)+")


def run(path: Path) -> nbformat.NotebookNode:
    """Return a notebook with fresh outputs; any cell that fails raises."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        options = {
            "timeout": 600,
            "record_timing": False,
            "resources": {"metadata": {"path": folder}},
        }
        # Over TCP, other users of the machine could listen in.
        sockets = Config({"KernelManager": {"transport": "ipc", "ip": f"{folder}/kernel"}})
        NotebookClient(notebook, config=sockets, **options).execute()
    for cell in notebook.cells:
        if "outputs" in cell:  # Whether it had to compile depends on the cache alone.
            cell.outputs = [o for o in cell.outputs if not _WAIT.fullmatch(o.get("text", ""))]
    return notebook


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", action="store_true", help="write the outputs back")
    store = parser.parse_args().store
    for path in NOTEBOOKS:
        print(path.name, flush=True)
        notebook = run(path)
        if store:
            nbformat.write(notebook, path)
