"""Names for the types that recur in the package's signatures."""

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from numpy.typing import ArrayLike
    from pytensor.tensor import TensorVariable

# An integer or a generator, as users give `random_seed`.
type Seed = int | np.random.Generator | None

# What holds users' numbers. Tables of polars and Arrow are taken too.
type TableLike = pd.Series | pd.DataFrame | xr.DataArray | ArrayLike
# A season's length in periods, or several; and the pairs of harmonics for all, or for each.
type Seasons = float | Sequence[float] | None
type Harmonics = int | Sequence[int]
# The argument `kernel`: a name, or the weights of lags 1, 2, ...
type KernelLike = str | ArrayLike
# The argument `priors`: "uniform", or a `Prior` or a fixed value for each name.
type PriorsLike = str | Mapping[str, object] | None

# NumPy or ``pytensor.tensor``. Code that takes one as `xp` is written once, and serves both to
# build a PyMC graph and to compute with arrays of draws.
type ArrayModule = ModuleType
# A value in such code: an array or a number under NumPy, and a symbolic variable under PyTensor.
type TensorLike = np.ndarray | float | TensorVariable
type Tensor = np.ndarray | TensorVariable
type Tensors = Mapping[str, Tensor]
# Arrays by name, each with a row for each draw.
type Values = dict[str, np.ndarray]

# What `json` can write: the description of a saved fit, or the command's result.
type Json = dict[str, Any]
# Keyword arguments that are passed on to a library, such as the sampler's.
type Options = dict[str, Any]
