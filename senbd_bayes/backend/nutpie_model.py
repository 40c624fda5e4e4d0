"""Handing nutpie a density that is already compiled, and reading its raw trace.

nutpie's own way in, `compile_pymc_model`, compiles for seconds in every process and for every
model structure. Its model class only needs two C functions, so it is handed those directly.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING

import numba
import numpy as np

from senbd_bayes.backend.jit import DOUBLES, Pointer, c_callable, call_address
from senbd_bayes.backend.log_density import LogDensity

if TYPE_CHECKING:
    import pyarrow
    from nutpie._lib import PyTrace
    from nutpie.compile_pymc import CompiledPyMCModel

_SIZE = numba.types.uint64
# What the two C functions tell nutpie. Any positive status counts as a divergence.
_FINE, _NOT_FINITE = 0, 4


def nutpie_model(
    density: LogDensity, size: int, start: Callable[[int], np.ndarray]
) -> "CompiledPyMCModel":
    """Return a density of `size` coordinates as nutpie's model; `start` maps a seed to a point.

    The model has one variable, which is the point itself.
    """
    from nutpie.compile_pymc import CompiledPyMCModel

    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=SimpleNamespace(address=_density_address()),
        compiled_expand_func=SimpleNamespace(address=_copy_address()),
        initial_point_func=start,
        shared_data={},
        shared_var_keys={},
        user_data=np.append(float(density.address), density.data),
        n_expanded=size,
        shape_info=(["point"], [slice(0, size)], [(size,)]),
        logp_func=density,
        expand_func=None,
        _n_dim=size,
        _shapes={"point": (size,)},
        _coords={},
    )


def read_trace(
    trace: "PyTrace", tune: int, statistics: list[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return each chain's points after tuning, flat, and some statistics on (chain, draw).

    `trace` is what ``nutpie.sample(..., return_raw_trace=True)`` gives for a `nutpie_model`.
    """
    points, tables = trace.get_arrow_trace()
    found = {name: _column(tables, name, tune) for name in statistics}
    return _column(points, "point", tune), found


def _column(chains: "list[pyarrow.RecordBatch]", name: str, tune: int) -> np.ndarray:
    """Return one column of each chain's table as a row, without the draws of tuning."""
    import pyarrow

    columns = [pyarrow.array(chain.column(name))[tune:] for chain in chains]
    flat = [column.flatten() if hasattr(column, "flatten") else column for column in columns]
    return np.stack([column.to_numpy(zero_copy_only=False) for column in flat])


@c_callable(numba.types.int64(_SIZE, DOUBLES, DOUBLES, DOUBLES, DOUBLES))
def _density_address(
    size: int, point: Pointer, gradient: Pointer, value: Pointer, data: Pointer
) -> int:
    """Call the density whose address leads `data`, on the rest of that."""
    # Only its start is passed on, so the rest needs no true length.
    entries, rest = numba.carray(gradient, size), numba.carray(data, 2)[1:]
    value[0] = total = call_address(int(data[0]), numba.carray(point, size), entries, rest)
    for entry in entries:
        total += entry
    return _FINE if math.isfinite(total) else _NOT_FINITE


@c_callable(numba.types.int64(_SIZE, _SIZE, DOUBLES, DOUBLES, DOUBLES))
def _copy_address(size: int, expanded: int, point: Pointer, out: Pointer, data: Pointer) -> int:
    """Give nutpie the point itself, where it expects the values of a model's variables."""
    for k in range(size):
        out[k] = point[k]
    return _FINE
