"""The models of several series that excite one another."""

from typing import Any

import numpy as np
import pandas as pd

from senbd_bayes.errors import DataError
from senbd_bayes.models.base import Model


class _Network(Model):
    _several = True

    def __init__(self, counts: Any, *, edges: Any = None, **options: Any) -> None:
        self._given_edges = edges
        super().__init__(counts, **options)

    def _edges(self, series: pd.Index) -> np.ndarray:
        edges, shape = vars(self).pop("_given_edges"), (len(series), len(series))
        if edges is None:
            return np.ones(shape, dtype=bool)
        if isinstance(edges, pd.DataFrame) and edges.shape == shape:
            if not set(edges.index) == set(edges.columns) == set(series):
                raise DataError(
                    f"The rows and columns of edges must be named after the series, {list(series)}."
                )
            edges = edges.loc[series, series]
        edges = np.asarray(edges)
        if edges.shape != shape or not np.isin(edges, [False, True]).all():
            raise DataError(
                f"edges must be a table of True and False of shape {shape}, with a row for each "
                "target and a column for each source."
            )
        if not edges.any():
            raise DataError(
                "edges rules out every entry. For no excitation, fit NBD to each series."
            )
        return edges.astype(bool)


class MultiSENBD(_Network):
    r"""Several SE-NBD series that excite one another through a branching matrix.

    .. math::
        M_{it} = M_{0i} + \sum_k \frac{B_{ik}}{W_i} \sum_{s < t} x_{ks} \, d_i(t - 1 - s)

    `branching[i, k]` is the number of events in target i that one event in source k causes
    directly, and `nu` is the spectral radius of that matrix. Each target has its own M0, kernel
    shape, omega and coefficients.

    Parameters
    ----------
    counts : DataFrame
        A column for each series.
    edges : DataFrame or array of bool, optional
        The entries of `branching` that may be above zero, with a row for each target.
    **options
        Those of `SENBD`. `exposure` may have a column for each series. Priors are stated on
        `M0`, `branching`, `decay` or `gamma`, `omega` and `coef`.
    """

    title = "Multi-SE-NBD"
    _family = "moving_shape"


class MultiHawkes(_Network):
    """`MultiSENBD` with Poisson counts, and so without `omega`. It takes the same arguments."""

    title = "Multi-Hawkes"
    _family = "poisson"
