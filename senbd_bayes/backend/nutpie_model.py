"""Handing nutpie a density that is already compiled, and reading its raw trace.

nutpie's own way in, `compile_pymc_model`, compiles for seconds in every process and for every
model structure. Its model class only needs two C functions, so it is handed those directly.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np

from senbd_bayes.backend.jit import DOUBLES, c_callable, call_address
from senbd_bayes.backend.log_density import LogDensity

_SIZE = numba.types.uint64


@c_callable(numba.types.int64(_SIZE, DOUBLES, DOUBLES, DOUBLES, DOUBLES))
def _density_address(size: int, point: Any, gradient: Any, value: Any, data: Any) -> int:
    """Call the density whose address leads `data`; a positive result means a divergence."""
    values, rest = numba.carray(gradient, size), numba.carray(data, 2)[1:]
    value[0] = check = call_address(int(data[0]), numba.carray(point, size), values, rest)
    for entry in values:
        check += entry
    return 0 if math.isfinite(check) else 4


@c_callable(numba.types.int64(_SIZE, _SIZE, DOUBLES, DOUBLES, DOUBLES))
def _copy_address(size: int, expanded: int, point: Any, out: Any, data: Any) -> int:
    for k in range(size):
        out[k] = point[k]
    return 0


def nutpie_model(density: LogDensity, size: int, start: Callable[[int], np.ndarray]) -> Any:
    """Return a density of `size` coordinates as nutpie's model; `start` maps a seed to a point."""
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
    trace: Any, tune: int, statistics: list[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return each chain's points after tuning, flat, and some statistics on (chain, draw)."""
    points, tables = trace.get_arrow_trace()
    return _column(points, "point", tune), {n: _column(tables, n, tune) for n in statistics}


def _column(batches: list[Any], name: str, tune: int) -> np.ndarray:
    import pyarrow

    columns = [pyarrow.array(batch.column(name))[tune:] for batch in batches]
    flat = [column.flatten() if hasattr(column, "flatten") else column for column in columns]
    return np.stack([column.to_numpy(zero_copy_only=False) for column in flat])
