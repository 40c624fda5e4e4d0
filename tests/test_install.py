"""The package as it is installed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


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
    # Numba knows its cache by the source's contents, so what other tests compiled serves here.
    for compiled in ROOT.glob("senbd_bayes/**/*.nb[ic]"):
        copy = site / compiled.relative_to(ROOT)
        copy.parent.mkdir(exist_ok=True)
        shutil.copy(compiled, copy)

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
    assert "SE-NBD passes" in done.stdout
    assert "Findings" in (tmp_path / "page.html").read_text(encoding="utf-8")
