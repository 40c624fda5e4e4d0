"""Whatever has labels is matched by them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pymc_extras.prior import Prior

import senbd_bayes as sb

NAMES = ["a", "b", "c"]
COUNTS = pd.DataFrame(np.random.default_rng(1).poisson(5, (20, 3)), columns=NAMES)
MATRIX = np.array([[0.1, 0.2, 0.0], [0.0, 0.3, 0.1], [0.2, 0.1, 0.4]])
VECTOR = np.array([1.0, 2.0, 3.0])


def shuffled(values):
    """The same values under labels in other orders, and in other containers."""
    if values.ndim == 1:
        series = pd.Series(values, NAMES).iloc[::-1]
        return [
            series,
            series.to_dict(),
            xr.DataArray(series),
            series.rename_axis("series").to_xarray(),
        ]
    frame = pd.DataFrame(values, NAMES, NAMES).iloc[::-1, [1, 2, 0]]
    array = xr.DataArray(frame, dims=("target", "source"))
    bare = xr.DataArray(values.T, dims=("source", "target"))
    return [frame, array, array.T, array.T.to_pandas(), bare]


@pytest.mark.parametrize("k", range(5))
def test_edges_fixed_values_priors_and_likelihoods(k):
    def build(matrix, edges, vector):
        sigma = vector if isinstance(vector, np.ndarray | xr.DataArray) else VECTOR
        priors = {
            "branching": matrix,
            "omega": vector,
            "M0": Prior("HalfNormal", sigma=sigma, dims="series"),
        }
        model = sb.MultiSENBD(COUNTS, edges=edges, priors=priors, history="empty")
        return repr(model), model.log_likelihood(M0=vector, branching=matrix, decay=0.3).tolist()

    vector = shuffled(VECTOR)[k % 4]
    vector = vector.rename(dim_0="series") if k == 2 else vector
    assert build(shuffled(MATRIX)[k], shuffled(MATRIX > 0)[k], vector) == build(
        MATRIX, MATRIX > 0, VECTOR
    )


def test_a_lacking_label_is_named():
    with pytest.raises(sb.DataError, match=r"value of omega must be named after the series.*'x'"):
        sb.MultiSENBD(COUNTS, priors={"omega": xr.DataArray(VECTOR, {"series": ["a", "b", "x"]})})
