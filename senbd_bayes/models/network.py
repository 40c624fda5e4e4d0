"""The models of several series that excite one another through a branching matrix."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import (
    ArrayModule,
    Harmonics,
    Json,
    KernelLike,
    PriorsLike,
    Seasons,
    TableLike,
    TensorLike,
    Tensors,
    Values,
)
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.core.families import MOVING_SHAPE, POISSON, Family
from senbd_bayes.core.kernels import chosen_kernel
from senbd_bayes.core.parameters import Parameter, prior_data
from senbd_bayes.core.steady_state import spectral_radius
from senbd_bayes.data.counts import CountData, as_count_table
from senbd_bayes.errors import DataError, Message
from senbd_bayes.models.counts import (
    BuiltInCountSpec,
    baseline_formula,
    checked_predictors,
    count_equations,
    count_parameters,
    notify_of_gaps,
    public_values,
    with_exposure,
)
from senbd_bayes.models.fitting import with_priors
from senbd_bayes.models.model import Model
from senbd_bayes.models.predictors import (
    CentredLevel,
    check_history,
    level_placed_for,
)
from senbd_bayes.models.priors import LABELLED, Choice, ordered
from senbd_bayes.models.series import (
    add_likelihood,
    as_constant_model,
    paper_mean,
    uniform_box,
    varying_with_origin,
    weak_priors,
)
from senbd_bayes.precompiled.posterior import ConstantModel

if TYPE_CHECKING:
    from senbd_bayes.models.graph import Graph

# The prior chance that every series' own ratio is below 1.
_STEADY_SHARE = 0.75


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkSpec(BuiltInCountSpec):
    """Series with parameters of their own, and a ratio for each of `edges` on (target, source)."""

    edges: np.ndarray

    strength = "branching"
    each_series = ("series",)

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
        return weak_priors(self) | {"branching": branching}

    def params_from(self, values: Tensors, xp: ArrayModule) -> ProcessParams:
        """Take each series' own nu from the diagonal, and the coupling from the rest."""
        branching, edges = values["branching"], values["edges"]
        own = xp.diagonal(branching, axis1=-2, axis2=-1)[..., None]
        strengths = branching[..., edges[0], edges[1]]
        return paper_mean(self, values, xp)._replace(nu=own, edges=edges, strengths=strengths)

    def define(self, graph: "Graph") -> None:
        """Write the PyMC model."""
        graph.add_priors()
        add_likelihood(self, graph)

    # ---- Its values

    @cached_property
    def natural(self) -> list[Parameter]:
        """Each series' own level, kernel shape and dispersion, and the branching matrix."""
        branching = Parameter.of("branching", ("target", "source"), self.coords)
        return count_parameters(self, [replace(branching, allowed=self.edges)])

    @cached_property
    def names(self) -> CentredLevel:
        """The level's two names: `M0` at covariates of zero, and `M0_at_mean`."""
        return CentredLevel(self.baseline.terms)

    @cached_property
    def coords(self) -> dict[str, pd.Index]:
        """The labels of the series, terms and periods, and of the branching matrix's two axes."""
        pairs = {dim: self.data.series.rename(dim) for dim in ("target", "source")}
        return super().coords | pairs

    @property
    def known_constants(self) -> Values:
        """The data that no period changes, with the edges between different series."""
        crossing = self.edges & ~np.eye(len(self.edges), dtype=bool)
        return super().known_constants | {"edges": np.array(np.nonzero(crossing))}

    def derive(self, sampled: Tensors, xp: ArrayModule = np) -> Values:
        """Return the parameters, and nu: the spectral radius of the branching matrix."""
        with np.errstate(over="ignore"):
            values = self.names.natural_values(sampled, xp)
        return public_values(self, values | {"nu": spectral_radius(values["branching"], xp)})

    def varying_names(self) -> set[str]:
        """Return the derived values that are not constant."""
        return varying_with_origin(self) if self.baseline.terms.centred else super().varying_names()

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Be flat on the natural parameters."""
        return uniform_box(self, best)

    def equations(self) -> list[str]:
        """Write a count's distribution, and what the past of all series adds to its mean."""
        excitation = "sum over sources k, s < t of (branching[·, k] / W) x_ks d(t-1-s)"
        return count_equations(self, f"M_t = {baseline_formula(self)} + {excitation}")

    # ---- Fitting and saving

    def constant_model(self) -> ConstantModel | None:
        """Return the model for the precompiled density."""
        return as_constant_model(self)

    def guesses(self) -> list[dict[str, TensorLike]]:
        """Start with each series mostly exciting itself."""
        means = self.data.means
        shares = np.where(np.eye(means.size), 1.0, 0.2 / means.size)
        branching = 0.5 * shares * means[:, None] / means
        return [guess | {"branching": branching} for guess in super().guesses()]

    def to_saved(self) -> tuple[Json, xr.Dataset]:
        """Return the description and the arrays of a saved fit, with the edges."""
        fields, arrays = super().to_saved()
        return fields | {"edges": self.edges.tolist()}, arrays

    @classmethod
    def from_saved(cls, fields: Json, arrays: xr.Dataset, **own_fields: object) -> Self:
        """Return the network that a saved fit describes."""
        return super().from_saved(fields, arrays, edges=np.array(fields["edges"], dtype=bool))


class NetworkModel(Model[NetworkSpec]):
    """The arguments that the networks share; `MultiSENBD` describes them."""

    _spec_class = NetworkSpec
    _family: ClassVar[Family]

    def __init__(
        self,
        counts: TableLike,
        *,
        edges: TableLike | None = None,
        kernel: KernelLike = "exponential",
        priors: PriorsLike = None,
        history: str = "auto",
        presample: int = 0,
        exposure: TableLike | None = None,
        covariates: TableLike | None = None,
        season: Seasons = None,
        harmonics: Harmonics = 1,
        absent: str = "error",
    ) -> None:
        table = as_count_table(counts, several=True, absent=absent)
        data, exposure = with_exposure(CountData(table, presample, ("series",)), exposure)
        check_history(history)
        baseline, nu_predictor = checked_predictors(
            data, harmonics, covariates=covariates, season=season
        )
        baseline = replace(baseline, series_dims=NetworkSpec.each_series)
        spec = NetworkSpec(
            data=data,
            edges=_checked_edges(edges, data.series),
            family=self._family,
            kernel=chosen_kernel(kernel),
            exposure=exposure,
            baseline=level_placed_for(baseline, priors),
            nu_predictor=nu_predictor,
            requested_history=history,
        )
        super().__init__(with_priors(spec, priors, self.title))
        notify_of_gaps(self._spec)

    @property
    def counts(self) -> pd.DataFrame:
        """A copy of the counts, as floats with NaN where missing."""
        return self._spec.data.presented(self._spec.data.counts.copy())


def _checked_edges(edges: TableLike | None, series: pd.Index) -> np.ndarray:
    shape = (len(series), len(series))
    if edges is None:
        return np.ones(shape, dtype=bool)
    if isinstance(edges, LABELLED) and np.ndim(edges) != 1:
        edges = ordered("edges", edges, {"target": series, "source": series})
    edges = np.asarray(edges)
    if edges.shape != shape or not np.isin(edges, [False, True]).all():
        raise DataError(
            Message(
                "edges_not_table",
                "edges must be a table of True and False of shape {shape}, with a row for each "
                "target and a column for each source.",
                shape=str(shape),
            )
        )
    if not edges.any():
        raise DataError(
            Message(
                "edges_all_false",
                "edges rules out every entry.",
                "For no excitation, fit NBD to each series.",
            )
        )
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
        As for `SENBD`. `exposure` may have a column for each series. Priors are on
        `M0`, `branching`, `decay` or `gamma`, `omega`, `coef` and `past`. All series share
        that last, as a multiple of each one's own early level.
    """

    title = "Multi-SE-NBD"
    _family = MOVING_SHAPE


class MultiHawkes(NetworkModel):
    """`MultiSENBD` with Poisson counts, and so without `omega`. It takes the same arguments."""

    title = "Multi-Hawkes"
    _family = POISSON
