"""The manual's examples and links."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import senbd_bayes as sb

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


# Any run can miss a threshold of the diagnostics by chance; other tests judge the sampling.
@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning")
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
