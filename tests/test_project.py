"""The manual, the notebooks and the package as it is installed."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import senbd_bayes as sb
from scripts.run_notebooks import NOTEBOOKS, run

ROOT = Path(__file__).parent.parent
PAGES = [
    ROOT / "README.md",
    ROOT / "datasets" / "README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in sb.__all__:
        assert getattr(sb, name).__doc__
        assert re.search(rf"`{name}\b", page), name


@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    plt.close("all")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_stored_with_its_pictures(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    cells = run(path).cells
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    pictures = sum("image/png" in output.get("data", {}) for output in outputs)
    assert 0 < pictures == path.read_text(encoding="utf-8").count('"image/png"')


def test_an_install_from_git_runs_the_main_job_elsewhere(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("senbd_bayes", "datasets"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", "-C", source]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Source"]):
        subprocess.run(git + arguments, check=True, capture_output=True)
    # pip builds the wheel, and installs that.
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
    ]
    subprocess.run([*pip, "--target", site, f"git+{source.as_uri()}"], check=True)
    shutil.rmtree(source)

    def python(*arguments):
        options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
        return subprocess.run(
            [sys.executable, *arguments], capture_output=True, check=True, **options
        )

    assert str(site) in python("-c", "import senbd_bayes; print(senbd_bayes.__file__)").stdout
    done = python(
        site / "bin" / "senbd",
        "compare",
        "sp_defaults",
        "--end",
        "2020",
        "--seed",
        "1",
        "--report",
        "page.html",
    )
    assert "SE-NBD passes" in done.stdout and "is compiling" in done.stderr
    assert "Findings" in (tmp_path / "page.html").read_text(encoding="utf-8")
