"""Every notebook runs, and is stored with what it draws."""

import matplotlib.pyplot as plt
import nbformat
import pytest

from scripts.run_notebooks import NOTEBOOKS, run


def pictures(cell):
    return sum("image/png" in output.get("data", {}) for output in cell.get("outputs", []))


def test_the_quick_start_runs_in_jupyter(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored = [*map(pictures, nbformat.read(NOTEBOOKS[0], as_version=4).cells)]
    assert any(stored) and [*map(pictures, run(NOTEBOOKS[0]).cells)] == stored


# Any run can miss a threshold of the diagnostics by chance; other tests judge the sampling.
@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning")
@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
@pytest.mark.parametrize("path", NOTEBOOKS[1:], ids=lambda path: path.stem)
def test_the_others_run_here_on_the_models_already_compiled(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert any(map(pictures, cells))
    names = {}
    plt.close("all")
    for cell in cells:
        exec(cell.source, names)
        assert len(plt.get_fignums()) == pictures(cell), cell.source
        plt.close("all")
