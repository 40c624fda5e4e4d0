"""The models of several series that excite one another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Values
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.core.families import FAMILIES
from senbd_bayes.core.kernels import chosen_kernel
from senbd_bayes.core.parameters import spectral_radius
from senbd_bayes.data.counts import CountData, as_count_table
from senbd_bayes.errors import DataError
from senbd_bayes.inference.parameters import Parameter, prior_data
from senbd_bayes.models.centred import CentredRecipe
from senbd_bayes.models.count_model import CountModel, checked_parts
from senbd_bayes.models.priors import LABELLED, Choice, ordered

_STEADY_SHARE = 0.75


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkSpec(CentredRecipe):
    """Series with parameters of their own, and a ratio for each of `edges`, on (target, source)."""

    edges: np.ndarray

    strength = "branching"
    each_series = ("series",)

    @cached_property
    def coords(self) -> dict[str, pd.Index]:
        """Also the labels of the branching matrix."""
        pairs = {dim: self.data.series.rename(dim) for dim in ("target", "source")}
        return super().coords | pairs

    def excitation_parameters(self) -> list[Parameter]:
        """Return the branching matrix."""
        whole = Parameter.of("branching", ("target", "source"), self.coords)
        return [replace(whole, allowed=self.edges)]

    def default_priors(self) -> dict[str, Choice]:
        """Keep the prior chance of a steady network about the same however many series it has."""
        from scipy.special import ndtri

        means = self.data.means
        own = np.eye(len(means), dtype=bool)
        # nu is at least the largest own ratio, so each must be tighter when there are more of them.
        own_scale = 1 / ndtri((1 + _STEADY_SHARE ** (1 / len(means))) / 2)
        # The Cauchy tail lets a few sources be large. The scale falls faster than their number, or
        # many small positive entries would add up to a nu that is too high. The means leave nu
        # unchanged.
        sources = np.maximum((self.edges & ~own).sum(axis=1, keepdims=True), 1)
        sigma = np.where(own, own_scale, 0.15 / sources**1.75 * means[:, None] / means)
        branching = prior_data("HalfStudentT", nu=np.where(own, 100.0, 1.0), sigma=sigma)
        return super().default_priors() | {"branching": branching}

    @property
    def constants(self) -> Values:
        """Also the edges between different series."""
        crossing = self.edges & ~np.eye(len(self.edges), dtype=bool)
        return super().constants | {"edges": np.array(np.nonzero(crossing))}

    def block_inputs(self, values: Mapping[str, Any], xp: Any) -> ProcessParams:
        """Take each series' own nu from the diagonal, and the coupling from the rest."""
        branching, edges = values["branching"], values["edges"]
        own = xp.diagonal(branching, axis1=-2, axis2=-1)[..., None]
        coupling = {"edges": edges, "strengths": branching[..., edges[0], edges[1]]}
        return super().block_inputs(values, xp)._replace(nu=own, **coupling)

    def derive(self, sampled: Mapping[str, Any], xp: Any = np) -> Values:
        """Return the parameters, and nu: the spectral radius of the branching matrix."""
        with np.errstate(over="ignore"):
            values = self.natural_values(sampled, xp)
        return self.in_order(values | {"nu": spectral_radius(values["branching"], xp)})

    def excitation_formula(self) -> str:
        """Write what the past of all series adds to a mean."""
        return "sum over sources k, s < t of (branching[·, k] / W) x_ks d(t-1-s)"

    def guesses(self) -> list[dict[str, Any]]:
        """Start with each series mostly exciting itself."""
        means = self.data.means
        shares = np.where(np.eye(means.size), 1.0, 0.2 / means.size)
        return [g | {"branching": 0.5 * shares * means[:, None] / means} for g in super().guesses()]

    def to_saved(self) -> tuple[dict[str, Any], xr.Dataset]:
        """Also save the edges."""
        fields, arrays = super().to_saved()
        return fields | {"edges": self.edges.tolist()}, arrays

    @classmethod
    def from_saved(cls, fields: Mapping[str, Any], arrays: xr.Dataset) -> Self:
        """Undo `to_saved`."""
        edges = np.array(fields["edges"], dtype=bool)
        return cls(edges=edges, **cls.restored_parts(fields, arrays, cls.each_series))


class NetworkModel(CountModel[NetworkSpec]):
    """The arguments that the networks share; `MultiSENBD` describes them."""

    _recipe_class = NetworkSpec
    _family: ClassVar[str]

    def __init__(
        self,
        counts: Any,
        *,
        edges: Any = None,
        kernel: Any = "exponential",
        priors: Any = None,
        history: str = "auto",
        presample: int = 0,
        exposure: Any = None,
        covariates: Any = None,
        season: Any = None,
        harmonics: Any = 1,
        absent: str = "error",
    ) -> None:
        data = CountData(
            as_count_table(counts, several=True, absent=absent), presample, ("series",)
        )
        parts = checked_parts(data, history, exposure, covariates, season, harmonics)
        parts["baseline"] = replace(parts["baseline"], series_dims=NetworkSpec.each_series)
        edges = _checked_edges(edges, data.series)
        spec = NetworkSpec(
            family=FAMILIES[self._family], kernel=chosen_kernel(kernel), edges=edges, **parts
        )
        super().__init__(spec.with_priors(priors, self.title))


def _checked_edges(edges: Any, series: pd.Index) -> np.ndarray:
    shape = (len(series), len(series))
    if edges is None:
        return np.ones(shape, dtype=bool)
    if isinstance(edges, LABELLED) and np.ndim(edges) != 1:
        edges = ordered("edges", edges, {"target": series, "source": series})
    edges = np.asarray(edges)
    if edges.shape != shape or not np.isin(edges, [False, True]).all():
        raise DataError(
            f"edges must be a table of True and False of shape {shape}, with a row for each "
            "target and a column for each source."
        )
    if not edges.any():
        raise DataError("edges rules out every entry. For no excitation, fit NBD to each series.")
    return edges.astype(bool)


class MultiSENBD(NetworkModel):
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
    kernel, priors, history, presample, exposure, covariates, season, harmonics, absent
        As for `SENBD`. `exposure` may have a column for each series. Priors are stated on
        `M0`, `branching`, `decay` or `gamma`, `omega`, `coef` and `past`. All series share
        that last, as a multiple of each one's own early level.
    """

    title = "Multi-SE-NBD"
    _family = "moving_shape"


class MultiHawkes(NetworkModel):
    """`MultiSENBD` with Poisson counts, and so without `omega`. It takes the same arguments."""

    title = "Multi-Hawkes"
    _family = "poisson"
