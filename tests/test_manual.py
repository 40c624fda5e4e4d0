"""The manual's examples, results and links, and the examples in the package's docstrings.

Every comment in a Python example states the values of the expression that it ends, as "Reading the
examples" in docs/guide.md describes. Remarks belong in the prose.
"""

import ast
import doctest
import importlib
import io
import pkgutil
import re
import tokenize
from numbers import Real
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import senbd_bayes as sb

ROOT = Path(__file__).parent.parent
PAGES = [
    ROOT / "README.md",
    ROOT / "datasets" / "README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]
NUMBER = re.compile(r"(?:(about|above|below) )?(-?\d+(?:\.(\d+))?)")


def agrees(value, stated):
    """Whether a value is the word or the number that is stated for it."""
    match = NUMBER.fullmatch(stated)
    if match is None or isinstance(value, bool) or not isinstance(value, Real):
        return str(value) == stated
    qualifier, number, decimals = match.groups(default="")
    excess = value - float(number)
    last_digit = 10.0 ** -len(decimals)
    if qualifier == "above":
        return excess > 0
    if qualifier == "below":
        return excess < 0
    if qualifier == "about":
        return abs(excess) <= last_digit
    return abs(excess) <= last_digit / 2


def values_of(expression, namespace):
    """The single values that an expression gives, or that it prints."""
    is_print = isinstance(expression, ast.Call) and ast.unparse(expression.func) == "print"
    values = []
    for part in expression.args if is_print else [expression]:
        result = eval(ast.unparse(part), namespace)
        values.extend(np.asarray(result, dtype=object).flat)
    return values


def run_examples(text, name):
    """Run a page's Python examples in order, and hold each commented line to its comment."""
    namespace = {}
    for example in re.finditer(r"```python\n(.*?)```", text, re.DOTALL):
        # With the padding, errors give the page's own line numbers.
        code = "\n" * text.count("\n", 0, example.start(1)) + example[1]
        comments = {
            token.start[0]: token.string.removeprefix("#").strip()
            for token in tokenize.generate_tokens(io.StringIO(code).readline)
            if token.type == tokenize.COMMENT
        }
        for statement in ast.parse(code, name).body:
            line = statement.end_lineno
            if isinstance(statement, ast.Expr) and line in comments:
                stated = comments.pop(line).split(", ")
                values = values_of(statement.value, namespace)
                problem = f"{name}:{line} states {stated}, but gives {values}"
                assert len(values) == len(stated), problem
                assert all(map(agrees, values, stated)), problem
            else:
                exec(compile(ast.Module([statement], []), name, "exec"), namespace)
        assert not comments, f"{name} has comments that end no expression, by line: {comments}"
        output_block = re.match(r"\s*```(?!python|sh)", text[example.end() :])
        assert not output_block, f"{name} has a block of output; state results in comments"


def docstring_examples():
    """A doctest for each docstring of the package that has examples."""
    found = []
    for module in pkgutil.walk_packages(sb.__path__, "senbd_bayes."):
        found.extend(doctest.DocTestFinder().find(importlib.import_module(module.name)))
    found.extend(doctest.DocTestFinder().find(sb))
    return [test for test in found if test.examples]


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in sb.__all__:
        assert getattr(sb, name).__doc__
        assert re.search(rf"`{name}\b", page), name


# Any run can miss a threshold of the diagnostics by chance; other tests judge the sampling.
@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.ReliabilityWarning")
@pytest.mark.filterwarnings("ignore::senbd_bayes.errors.DataWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_a_pages_results_hold_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    monkeypatch.chdir(tmp_path)
    run_examples(text, str(page))
    plt.close("all")


@pytest.mark.parametrize(
    ("expression", "right", "wrong"),
    [
        ("0.7463", "0.746", "0.747"),
        ("-392.228", "-392.23", "392.23"),
        ("0.61", "about 0.7", "0.7"),
        ("0.59", "about 0.6", "about 0.7"),
        ("0.68", "about 0.7", "about 0.70"),
        ("1009", "about 1010", "about 1000"),
        ("0.95", "above 0.9", "below 0.9"),
        ("0.2", "below 0.5", "above 0.5"),
        ("float('nan')", "nan", "about 0"),
        ("'ambiguous'", "ambiguous", "found"),
        ("1 < 2", "True", "1"),
        ("0.7", "about 0.7", "near 0.7"),
        ("print([4, 0], '# a')", "4, 0, # a", "4, 1, # a"),
        ("[4, 0, 4]", "4, 0, 4", "4, 0"),
    ],
)
def test_a_wrong_result_fails(expression, right, wrong):
    run_examples(f"```python\n{expression}  # {right}\n```", "page")
    with pytest.raises(AssertionError, match="page:2 states"):
        run_examples(f"```python\n{expression}  # {wrong}\n```", "page")


@pytest.mark.parametrize(
    ("code", "problem"),
    [
        ("nu = 0.7  # 0.7", "end no expression"),
        ("print(0.7)\n# 0.7", "end no expression"),
        ("for nu in [0.7]:\n    print(nu)  # 0.7", "end no expression"),
        ("print(0.7)\n```\n\n```text\n0.7", "block of output"),
    ],
)
def test_a_result_that_would_go_unchecked_fails(code, problem):
    with pytest.raises(AssertionError, match=problem):
        run_examples(f"```python\n{code}\n```", "page")


@pytest.mark.parametrize("example", docstring_examples(), ids=lambda example: example.name)
def test_a_docstrings_examples_hold(example):
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
