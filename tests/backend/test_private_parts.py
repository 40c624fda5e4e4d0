"""One test for each private part of Numba, llvmlite, PyTensor or nutpie that the package uses.

Each imports what it needs, so that a part that has gone fails its own test with a plain message.
"""

import ast
import json
import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from math import sin
from pathlib import Path

import numba
import numpy as np
import pytest
from numba import types

PACKAGE = Path(__file__).parents[2] / "senbd_bayes"
PRIVATE_MODULES = ("numba.core.", "llvmlite.", "pytensor.link.")

CALLEE = """
from senbd_bayes.backend.jit import inlined

@inlined
def offset():
    return {offset}
"""
CALLER = """
import json, logging, numba
from senbd_bayes.backend import jit

def scaling(factor):
    @jit.inlined
    def scale(x):
        return factor * x

    @jit.compiled
    def closure(x):
        return scale(x)

    return closure

double, triple = scaling(2), scaling(3)

@jit.c_callable(numba.float64())
def for_c():
    return 0.0

@jit.linked(numba.int64(numba.int64))
def square(x):
    return x * x

call = jit.by_address(numba.int64(numba.int64))
address_of_square = square.pointer

@jit.compiled
def squares(x):
    return square(x), call(address_of_square(), x + 1)

from callee import offset  # Only what is defined after this depends on that file.

@jit.compiled
def shifted(x):
    return x + offset()

def report(function, *arguments):
    jit.announce.cache_clear()
    announced.clear()
    return {"value": function(*arguments), "compiled": bool(announced)}

announced = []
logging.getLogger("senbd_bayes").addFilter(announced.append)
square.load()
print(json.dumps({
    "double": report(double, 5),
    "triple": report(triple, 5),
    "shifted": report(shifted, 5),
    "for_c": report(for_c),
    "squares": report(squares, 5),
}))
"""


@contextmanager
def relies_on(part, file):
    """Turn any failure of a test into one that says where to look."""
    try:
        yield
    except (Exception, pytest.fail.Exception) as error:
        raise AssertionError(
            f"senbd_bayes/backend/{file} relies on {part}, which no longer works as it did. "
            f"See senbd_bayes/backend/__init__.py.\n{type(error).__name__}: {error}"
        ) from error


@pytest.fixture
def scans_stay_in_python():
    """The suite's fixture of this name would import PyTensor's private parts before any test."""


@pytest.fixture
def empty_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """What `CALLER` reports in a first process, and in a second after an edit of its callee."""
    folder = tmp_path_factory.mktemp("runs")
    (folder / "caller.py").write_text(CALLER)
    paths = os.pathsep.join([str(PACKAGE.parent), os.environ.get("PYTHONPATH", "")])
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": paths}

    def run(offset):
        (folder / "callee.py").write_text(CALLEE.format(offset=offset))
        command = [sys.executable, "-B", str(folder / "caller.py")]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    with relies_on("Numba's FunctionCache, CFunc and calling convention", "jit.py"):
        return {"first": run(1), "second": run(2)}


def llvm_code(dispatcher):
    (code,) = dispatcher.inspect_llvm().values()
    return code


# ---- Numba and llvmlite


@relies_on("Numba's FunctionCache._index_key and Dispatcher._cache", "jit.py")
def test_a_second_process_finds_each_closure_on_disk(runs):
    assert runs["first"]["double"] == {"value": 10, "compiled": True}
    assert runs["first"]["triple"] == {"value": 15, "compiled": True}
    assert runs["second"]["double"] == {"value": 10, "compiled": False}
    assert runs["second"]["triple"] == {"value": 15, "compiled": False}


@relies_on("Numba's naming of cache entries after __qualname__", "jit.py")
def test_an_edit_of_a_callee_in_another_file_renews_the_caller(runs):
    assert runs["first"]["shifted"] == {"value": 6, "compiled": True}
    assert runs["second"]["shifted"] == {"value": 7, "compiled": True}


@relies_on("Numba's CFunc and its _cache", "jit.py")
def test_a_function_for_c_is_kept_on_disk(runs):
    assert runs["first"]["for_c"]["compiled"] and not runs["second"]["for_c"]["compiled"]


@relies_on("Numba's NullCache, and its RuntimeError where no folder can be written", "jit.py")
def test_a_function_for_c_needs_no_folder(monkeypatch):
    import ctypes

    from senbd_bayes.backend.jit import c_callable

    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    address = c_callable(types.float64(types.float64))(lambda x: x / 2)()
    assert ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(address)(3.0) == 1.5


@relies_on("Numba's option _nrt", "jit.py")
def test_an_inlined_helper_counts_no_references():
    from senbd_bayes.backend.jit import inlined, inner

    def call(helper):
        return numba.njit(lambda values: helper(values)[0])(np.arange(2.0))

    assert call(inner(lambda values: values[1:])) == 1
    with pytest.raises(numba.NumbaError):  # To return a view takes a reference.
        call(inlined(lambda values: values[1:]))


@relies_on("Numba's option forceinline", "jit.py")
def test_a_long_function_is_inlined_too():
    from senbd_bayes.backend.jit import inlined, inner

    def is_called(decorate):
        @decorate
        def helper(values):
            for t in range(1, values.size):
                values[t] = sin(values[t - 1]) ** t + (t // values.size) % (t + 3) + values[-t] ** t

        def caller(values):
            helper(values)
            helper(values)

        code, _, _ = llvm_code(numba.njit("none(float64[:])")(caller)).partition("\n}")
        return any("call " in line and "helper_" in line for line in code.splitlines())

    assert is_called(inner) and not is_called(inlined)


@relies_on("the set of attributes of llvmlite's functions", "jit.py")
def test_a_function_can_ask_for_the_widest_vectors():
    from senbd_bayes.backend.jit import use_widest_vectors

    loop = numba.njit("none()")(lambda: use_widest_vectors())
    assert '"prefer-vector-width"="512"' in llvm_code(loop)


@relies_on("Numba's compile results, and llvmlite's add_symbol", "jit.py")
def test_a_caller_from_disk_finds_a_linked_loop_by_name_and_by_address(runs):
    assert runs["second"]["squares"] == {"value": [25, 36], "compiled": False}


@pytest.mark.usefixtures("empty_cache")
@relies_on("Numba's calling convention (context.call_conv)", "jit.py")
def test_a_call_by_address_passes_arrays_a_generator_and_errors():
    from senbd_bayes.backend.jit import array_type, by_address, linked

    signature = types.float64(array_type(1), types.float64[::1], types.npy_rng)
    call = by_address(signature)

    @linked(signature)
    def copy_last_and_draw(values, out, rng):
        if not values.size:
            raise ValueError("no values")
        out[0] = values[-1]
        return rng.random()

    caller = numba.njit(lambda address, values, out, rng: call(address, values, out, rng))
    address, out, rng = copy_last_and_draw.load(), np.zeros(1), np.random.default_rng(1)
    draws = [caller(address, np.arange(4.0), out, rng), rng.random()]
    assert out == [3] and draws == list(np.random.default_rng(1).random(2))
    with pytest.raises(ValueError, match="no values"):
        caller(address, np.zeros(0), out, rng)


@pytest.fixture(scope="module")
def normal():
    """A standard normal density in two coordinates, about a mean that is its data."""
    with relies_on("Numba's CFunc", "jit.py"):
        from senbd_bayes.backend.jit import POINTER_FUNCTION, c_callable
        from senbd_bayes.backend.log_density import LogDensity

        @c_callable(POINTER_FUNCTION)
        def address(point, gradient, data):
            gradient[0], gradient[1] = data[0] - point[0], data[1] - point[1]
            return -(gradient[0] ** 2 + gradient[1] ** 2) / 2

        return LogDensity(address(), np.array([10.0, -10.0]), cells=2)


@relies_on("Numba's layout of an array (context.make_array)", "jit.py")
def test_compiled_code_calls_a_c_function_on_arrays(normal):
    value, gradient = normal(np.array([7.0, -6.0]))
    assert value == -12.5 and list(gradient) == [3, -4]


# ---- PyTensor


@pytest.fixture(scope="module")
def scaled():
    """An operation that adds 1 in its loop alone, so that it shows which of the two has run."""
    with relies_on("PyTensor's FinalizedOpFromGraph and its Numba dispatch", "ops.py"):
        import pytensor.tensor as pt

        from senbd_bayes.backend.jit import linked
        from senbd_bayes.backend.ops import NumbaOp

    @linked(types.float64(types.float64))
    def add_one(x):
        return x + 1

    class Scaled(NumbaOp):
        @staticmethod
        def define(factor):
            x = pt.dscalar()
            return [x], [pt.log(pt.exp(factor * x))]

        def loops(self):
            return [add_one]

        def caller(self):
            (factor,) = self.settings

            def scale(x):
                return np.asarray(add_one(factor * x.item()))

            return scale

    return Scaled.operation


@relies_on("PyTensor's register_funcify_and_cache_key, over OpFromGraph's own", "ops.py")
def test_numba_runs_an_operations_loop_with_its_own_numbers(scaled):
    import pytensor
    import pytensor.tensor as pt

    x = pt.dscalar()
    for factor in (2.0, 3.0):
        assert pytensor.function([x], scaled(factor)(x), mode="NUMBA")(5.0) == 5 * factor + 1


@relies_on("PyTensor's FinalizedOpFromGraph", "ops.py")
def test_pytensor_spends_no_time_on_rewriting_an_operations_graph(scaled):
    import pytensor
    import pytensor.tensor as pt

    x = pt.dscalar()
    (node,) = pytensor.function([x], scaled(2.0)(x), mode="NUMBA").maker.fgraph.apply_nodes
    assert node.op.fgraph.outputs[0].owner.op == pt.log


@relies_on("PyTensor's numba_core_rv_funcify", "ops.py")
def test_numba_draws_in_python_without_a_warning():
    import pytensor
    import pytensor.tensor as pt
    from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
    from pytensor.tensor.random.op import RandomVariable

    from senbd_bayes.backend.ops import draw_in_python

    class Counts(RandomVariable):
        name, signature, dtype = "counts", "(n)->(n)", "int64"

        def draw(self, rng, means):
            return rng.poisson(means)

    draw_in_python(Counts)
    means, rng = pt.dvector(), pt.random.shared_rng(seed=1)
    _, counts = Counts()(means, rng=rng, return_next_rng=True)
    with warnings.catch_warnings(action="error"):
        pytensor.function([means], counts, mode="NUMBA")  # To call this would take seconds.
    draw, _ = numba_core_rv_funcify(counts.owner.op, counts.owner)
    drawn = draw(np.random.default_rng(1), np.array([5.0, 500.0]))
    assert list(drawn) == list(np.random.default_rng(1).poisson([5.0, 500.0]))


@relies_on(
    "PyTensor's NumbaLinker, vm.jit_fn, FrozenFunctionGraph and compile_numba_function_src",
    "graph_compiler.py",
)
def test_a_graph_is_compiled_once_for_data_of_any_size_and_kept_on_disk(monkeypatch):
    import pytensor
    import pytensor.tensor as pt

    from senbd_bayes.backend import graph_compiler

    def weighted(weights):
        x, data = pt.dvector(), pytensor.shared(np.array(weights), shape=(None,))
        shapes = [(len(weights),)]
        return graph_compiler.CompiledDensity([x], shapes, (data * x).sum(), [x[0]], True)

    short, long = weighted([2.0]), weighted([1.0, 3.0])
    value, gradient = long.log_density(np.array([5.0, 7.0]))
    assert value == 26 and list(gradient) == [1, 3]
    assert short.outputs(np.array([[4.0], [6.0]]), 1).tolist() == [[4], [6]]
    assert short.log_density.address == long.log_density.address

    monkeypatch.setattr(graph_compiler, "_COMPILED", {})  # As in a new process.
    assert weighted([2.0]).log_density(np.array([4.0]))[0] == 8
    assert [wrapper.cache_hits for wrapper in graph_compiler._COMPILED.values()] == [1]


# ---- nutpie


@pytest.fixture(scope="module")
def trace(normal):
    with relies_on("the fields of nutpie's CompiledPyMCModel", "nutpie_model.py"):
        import nutpie

        from senbd_bayes.backend.nutpie_model import nutpie_model

        model = nutpie_model(normal, 2, lambda seed: np.zeros(2))
        settings = {"draws": 200, "tune": 100, "chains": 3, "seed": 1, "progress_bar": False}
        return nutpie.sample(model, return_raw_trace=True, **settings)


@relies_on("the tables of nutpie's get_arrow_trace", "nutpie_model.py")
def test_nutpie_samples_a_compiled_density_and_gives_its_raw_trace(trace, normal):
    from senbd_bayes.backend.nutpie_model import read_trace

    flat, statistics = read_trace(trace, 100, ["logp", "tuning"])
    points = flat.reshape(3, 200, 2)
    np.testing.assert_allclose(points.mean(axis=(0, 1)), normal.data, atol=0.5)
    np.testing.assert_allclose(statistics["logp"], -((points - normal.data) ** 2).sum(axis=2) / 2)
    assert not statistics["tuning"].any()


# ---- Nowhere else


def private_uses(source):
    """Return the names under a library's private modules that some code imports or reads."""
    import nutpie

    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            names.append(f"{node.value.id}.{node.attr}")
    public = {f"nutpie.{name}" for name in nutpie.__all__}
    return [
        name
        for name in names
        if f"{name}.".startswith(PRIVATE_MODULES)
        or (name.startswith("nutpie.") and name not in public)
    ]


def test_only_the_backend_uses_private_modules():
    outside = [path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE / "backend"]
    found = [(path.name, name) for path in outside for name in private_uses(path.read_bytes())]
    assert outside and not found, f"These belong in senbd_bayes/backend/: {found}"


@pytest.mark.parametrize(
    "source",
    [
        "from numba import core",
        "numba.core.config",
        "import llvmlite",
        "from pytensor.link.numba import cache",
        "from nutpie import compile_pymc",
        "from nutpie.sample import CompiledModel",
    ],
)
def test_a_private_module_is_noticed_however_it_is_reached(source):
    assert private_uses(source)
