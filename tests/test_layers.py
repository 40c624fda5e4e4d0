"""The shape of the code: its layers, no circles of imports, and no reading of private names."""

import ast
import graphlib
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import senbd_bayes as sb

PACKAGE = Path(__file__).parent.parent / "senbd_bayes"
FOLDERS = [
    *("data", "readers", "backend", "core", "processes", "distributions", "inference"),
    *("precompiled", "fits", "models", "evaluation", "verdict", "batch", "reporting", "cli"),
]
LAYERS = ["aliases", "errors", *FOLDERS]
MAY_USE_PYMC = {"backend", "distributions", "inference", "fits", "models"}
# Private by their spelling only, or the one way into a library.
NOT_OURS = {"_replace", "_asdict", "_fields", "_cache", "_exit"}


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


TREES = {module_name(path): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}


def imports(tree):
    """Yield every imported name in full, wherever in the module it is imported."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def find_circle(trees):
    needs = {
        module: {name if name in trees else name.rpartition(".")[0] for name in imports(tree)}
        for module, tree in trees.items()
    }
    try:
        graphlib.TopologicalSorter(needs).prepare()
    except graphlib.CycleError as error:
        return error.args[1]


def private_reads(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and node.attr not in NOT_OURS:
            own = ast.unparse(node.value) in ("self", "cls", "super()")
            if node.attr.startswith("_") and not node.attr.endswith("__") and not own:
                yield ast.unparse(node)
    for name in imports(tree):
        if name.startswith("senbd_bayes.") and "._" in name and not name.endswith("__"):
            yield name


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_a_layer_imports_only_from_those_before_it(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}
    for module, tree in TREES.items():
        if module.split(".")[1:2] == [layer]:
            for top, *rest in (name.split(".") for name in imports(tree)):
                assert top != "senbd_bayes" or (rest and rest[0] in allowed), (module, rest)
                assert layer in MAY_USE_PYMC or top not in ("pymc", "pytensor", "pymc_extras"), (
                    module
                )


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(FOLDERS)


def test_there_is_no_circle_of_imports():
    assert find_circle(TREES) is None
    hidden = {"a": ast.parse("from b import x"), "b": ast.parse("def f():\n import a")}
    assert set(find_circle(hidden)) == {"a", "b"}


def test_nothing_reads_anothers_private_names():
    assert [(module, name) for module, tree in TREES.items() for name in private_reads(tree)] == []
    assert list(private_reads(ast.parse("self._a + fit._b"))) == ["fit._b"]


def test_no_class_has_more_than_two_ancestors_of_ours():
    modules = [importlib.import_module(name) for name in TREES if not name.endswith("__main__")]
    classes = {
        value for module in modules for value in vars(module).values() if isinstance(value, type)
    }
    depths = {
        kind: sum(parent.__module__.startswith("senbd_bayes") for parent in kind.__mro__[1:])
        for kind in classes
    }
    assert depths[sb.SENBD] == 2 == max(depths.values())


def test_the_precompiled_route_never_imports_pymc():
    code = (
        "import sys, senbd_bayes as sb; sb.SENBD([3, 5, 9, 4, 6, 2, 8]).find_map(); "
        "assert not {'pymc', 'pytensor'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=PACKAGE.parent)


def test_the_stub_gives_every_public_name_its_real_home():
    for node in ast.parse((PACKAGE / "__init__.pyi").read_bytes()).body:
        for alias in node.names if isinstance(node, ast.ImportFrom) else ():
            assert getattr(sb, alias.asname).__module__ == f"senbd_bayes.{node.module}"
