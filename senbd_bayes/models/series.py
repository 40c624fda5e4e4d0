"""The paper's models of one series: SE-NBD and its limits, Hawkes and NBD; and NB-INGARCH.

With no options, ``SENBD(x)`` is this PyMC model, in which m and s follow the scale of x::

    with pm.Model() as model:
        M0 = pm.LogNormal("M0", mu=m, sigma=s)
        nu = pm.HalfNormal("nu", sigma=1)
        decay = pm.Beta("decay", alpha=1, beta=2)
        omega = pm.HalfCauchy("omega", beta=np.sqrt(x.mean()))
        # M_t = M0 + nu (1 - decay) * sum over s < t of x_s decay^(t-1-s)
        # x_t ~ NegativeBinomial(mean M_t, variance (1 + omega) M_t)
        SelfExciting("counts", M0, nu, decay=decay, omega=omega, observed=x)

The first three functions below are its priors, its mean and its likelihood, with every option. The
other kinds of model extend them. The scan that sums over the past is in `distributions/scan.py`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from senbd_bayes.aliases import (
    ArrayModule,
    Harmonics,
    KernelLike,
    PriorsLike,
    Seasons,
    TableLike,
    TensorLike,
    Tensors,
    Values,
)
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.core.families import FIXED_SHAPE, MOVING_SHAPE, POISSON, Family
from senbd_bayes.core.kernels import EXPONENTIAL, chosen_kernel
from senbd_bayes.core.parameters import Parameter, alternatives, prior_data, to_natural
from senbd_bayes.data.counts import CountData, as_count_table
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError, Message, argument
from senbd_bayes.fits.spec import stretches
from senbd_bayes.inference.reparameterization import Reparameterization
from senbd_bayes.models.counts import (
    BuiltInCountSpec,
    baseline_formula,
    checked_predictors,
    count_equations,
    count_parameters,
    excitation_formula,
    notify_of_gaps,
    nu_in_time,
    per_series,
    public_values,
    with_exposure,
)
from senbd_bayes.models.fitting import with_priors
from senbd_bayes.models.model import Model
from senbd_bayes.models.predictors import (
    AT_ORIGIN,
    CENTRED_M0,
    CentredLevel,
    check_history,
    level_placed_for,
)
from senbd_bayes.models.priors import Choice, PriorChoices, choices_of
from senbd_bayes.models.spec import trial_values
from senbd_bayes.precompiled.likelihood import make_table
from senbd_bayes.precompiled.posterior import ConstantModel

if TYPE_CHECKING:
    from senbd_bayes.models.graph import Graph

MAX_BETA = 20.0
# Beside a fitted past, the counts tell M0 only as their mean times (1 - nu). The prior of M0 would
# then pull a large nu down, so it is wider.
_USUAL_WIDTH, _WIDTH_BESIDE_PAST = 1.5, 3.0


def weak_priors(spec: BuiltInCountSpec) -> dict[str, Choice]:
    """Return weak priors that follow the scale of the counts, and leave room for nu above 1."""
    data, each = spec.data, slice(None) if spec.each_series else 0
    mu, sigma = mean_prior(data, level_width(spec))
    priors: dict[str, Choice] = {
        "M0": prior_data("LogNormal", mu=mu[each], sigma=sigma[each]),
        "nu": prior_data("HalfNormal", sigma=1.0),
    }
    if spec.kernel and spec.kernel.fitted:  # decay ~ Beta(1, 2)
        priors[spec.kernel.parameter] = spec.kernel.fitted.prior_for(bool(spec.baseline.path))
    if spec.family.dispersion:  # omega ~ HalfCauchy(sqrt(mean count))
        priors[spec.family.dispersion.name] = spec.family.dispersion.prior(data.means[each], 1.0)
    for part in (spec.past, *spec.predictors):
        priors |= part.default_priors()
    return priors


def paper_mean(spec: BuiltInCountSpec, values: Tensors, xp: ArrayModule) -> ProcessParams:
    """Return the pieces of ``M_t = baseline_t + nu_t * (the kernel's sum over earlier counts)``."""
    values = to_natural(values, xp)
    M0, nu = per_series(spec, values, spec.level), per_series(spec, values, "nu")
    if "exposure" in values:
        M0 = M0 * values["exposure"]
    return ProcessParams(
        baseline=spec.baseline.applied(M0, values, xp),  # times exp(coef · terms_t + drift_t)
        nu=spec.nu_predictor.applied(nu, values, xp),
        shape=_kernel_shape(spec, values),
        dispersion=per_series(spec, values, spec.family.parameter),
        past=spec.past.levels(values) if spec.kernel else 0.0,
    )


def add_likelihood(spec: BuiltInCountSpec, graph: "Graph") -> None:
    """Add any latent paths, and the observed counts, to the PyMC model in context."""
    import pytensor.tensor as pt

    from senbd_bayes.distributions.counts import add_counts
    from senbd_bayes.distributions.paths import add_path

    for name, latent in spec.latent_processes(graph.values).items():
        graph.sampled[name] = add_path(name, latent, len(spec.data.index))
    params = spec.params_from(graph.values, pt)
    add_counts(spec.family, spec.kernel or EXPONENTIAL, params, spec.data)


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesSpec(BuiltInCountSpec):
    """One series. Its priors may be on the paper's own parameters, K0, L0 and beta."""

    def default_priors(self) -> dict[str, Choice]:
        """Return the default priors, which `weak_priors` writes out."""
        return weak_priors(self)

    def params_from(self, values: Tensors, xp: ArrayModule) -> ProcessParams:
        """Return the pieces of the conditional mean, which `paper_mean` writes out."""
        return paper_mean(self, values, xp)

    def define(self, graph: "Graph") -> None:
        """Write the PyMC model."""
        graph.add_priors()
        add_likelihood(self, graph)

    # ---- Its parameters

    @cached_property
    def natural(self) -> list[Parameter]:
        """M0, nu, the kernel's shape and the dispersion, and those that options add."""
        return count_parameters(self, [Parameter.of("nu")])

    @cached_property
    def names(self) -> CentredLevel:
        """The level's two names: `M0` at covariates of zero, and `M0_at_mean`."""
        return CentredLevel(self.baseline.terms)

    @property
    def known_names(self) -> list[str]:
        """The natural names, and the paper's."""
        natural = [parameter.name for parameter in self.natural]
        paper = alternatives(dict.fromkeys(natural, np.array(2.0)))
        return list(dict.fromkeys([*natural, *paper, *super().known_names]))

    def derive(self, sampled: Tensors, xp: ArrayModule = np) -> Values:
        """Return the parameters in both parametrisations, and nu in each period if it moves."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            values = self.names.natural_values({**self.known_values, **sampled}, xp)
            values |= nu_in_time(self, values, xp)
            return public_values(self, {**alternatives(values, xp), **sampled, **values})

    def varying_names(self) -> set[str]:
        """Return the derived values that are not constant."""
        return varying_with_origin(self) if self.baseline.terms.centred else super().varying_names()

    def uniform_priors(self, best: Values) -> dict[str, Choice]:
        """Be flat on the paper's parameters, unless covariates move the level."""
        return uniform_box(self, best if self.baseline.terms.centred else best | alternatives(best))

    def equations(self) -> list[str]:
        """Write the count's distribution and its mean."""
        mean = f"M_t = {baseline_formula(self)}"
        return count_equations(
            self, f"{mean} + {excitation_formula(self)}" if self.kernel else mean
        )

    # ---- Fitting

    def check(self) -> None:
        """Refuse a series that is too short, or that a baseline of zero makes impossible."""
        super().check()
        if self.given.get("M0") != 0:
            return
        if self.kernel is None or self.exposure is not None or self.baseline.moves:
            raise ValueError(
                Message(
                    "no_baseline_to_move",
                    "With M0 fixed at 0 only excitation is left: the model needs nu, and exposure, "
                    "covariates, season and drift would have no effect.",
                    "Free M0, or leave those out.",
                )
            )
        if self.past.ongoing and self.kernel.fitted:
            return  # Such a kernel reaches back to the past from every period.
        sampled = {name: rows[1:] for name, rows in trial_values(self).items()}
        means = np.hstack([stretch.means[0, 0] for stretch in stretches(self, sampled)])
        impossible = (means == 0) & (self.data.values[0] > 0) & self.data.is_scored[0]
        if impossible.any():
            first = int(impossible.argmax())
            raise DataError(
                Message(
                    "count_without_cause",
                    "With M0 fixed at 0, the count at {period} is impossible: no earlier count is "
                    "within the kernel's reach.",
                    "Leave it unscored with {presample}, or free M0.",
                    period=format_period(self.data.index[first]),
                    presample=argument("presample", first + 1),
                )
            )

    def doubts(self) -> list[Message]:
        """Return the doubts of any model of counts, and of a posterior that shows only its box."""
        doubts = super().doubts()
        if self.priors.is_uniform:
            best = self.derive({name: v[None] for name, v in self.most_likely.values.items()})
            doubts += [
                Message(
                    "posterior_shows_box",
                    "The likelihood is highest at infinite {name}, so the posterior shows only "
                    "the uniform box, and is falsely sure.",
                    "Use the default priors.",
                    name=p.name,
                )
                for p in self.free
                if p.name in ("K0", "L0", "size") and np.isinf(best[p.name])
            ]
        return doubts

    def constant_model(self) -> ConstantModel | None:
        """Return the model for the precompiled density, unless nu or a path moves."""
        return as_constant_model(self)

    def guesses(self) -> list[dict[str, TensorLike]]:
        """Return the starts of searches, under the natural names and the paper's."""
        return [guess | alternatives(guess) for guess in super().guesses()]

    def straighten(self, coordinates: Reparameterization, known: Tensors) -> None:
        """Have the sampler move in the mean count, and the ratio of excitation to baseline."""
        M0, data = self.names.public("M0"), self.data
        if not {M0, "nu"} <= coordinates.positive:
            return
        counts = np.nan_to_num(data.fed[0], nan=data.means[0])
        before = np.append(self.past.start.level if self.past.ongoing else 0, counts)[data.scored]
        lagged, starts = before.mean() + 1e-3, [(data.means[0], 1.0)]
        if self.baseline.path:  # M0 is then a geometric mean over the periods.
            local = [block.mean() for block in np.array_split(before, math.ceil(before.size / 8))]
            lagged = np.expm1(np.log1p(local).mean()) + 1e-3
            # Growth may be the path's, or else that of a nu near 1 on a quiet baseline.
            quiet = min(local) / 2 + 0.1
            starts = [(lagged, 1.0)] * 2 + [(lagged + quiet, lagged / quiet)] * 2
        coordinates.use_level_and_ratios(M0, {"nu": lagged})
        for start, (total, odds) in zip(coordinates.starts, cycle(starts)):
            start |= {M0: total, "nu": odds}


class SeriesModel(Model[SeriesSpec]):
    """The arguments that the models of one series share; `SENBD` describes them."""

    _spec_class = SeriesSpec
    _family: ClassVar[Family]
    _excited: ClassVar[bool] = True

    def __init__(
        self,
        counts: TableLike,
        *,
        kernel: KernelLike = "exponential",
        priors: PriorsLike = None,
        history: str = "auto",
        presample: int = 0,
        exposure: TableLike | None = None,
        covariates: TableLike | None = None,
        season: Seasons = None,
        harmonics: Harmonics = 1,
        absent: str = "error",
        nu_covariates: TableLike | None = None,
        nu_season: Seasons = None,
        drift: bool | str = False,
        nu_drift: bool | str = False,
    ) -> None:
        table, chosen = as_count_table(counts, absent=absent), chosen_kernel(kernel)
        data, exposure = with_exposure(CountData(table, presample), exposure)
        check_history(history)
        baseline, nu_predictor = checked_predictors(
            data,
            harmonics,
            covariates=covariates,
            season=season,
            drift=drift,
            nu_covariates=nu_covariates,
            nu_season=nu_season,
            nu_drift=nu_drift,
        )
        if nu_predictor.moves and not self._excited:
            raise ValueError(
                Message(
                    "no_nu_to_move",
                    "{title} has no nu that could move.",
                    "Use SENBD.",
                    title=self.title,
                )
            )
        spec = SeriesSpec(
            data=data,
            family=self._family,
            kernel=chosen if self._excited else None,
            exposure=exposure,
            baseline=level_placed_for(baseline, priors),
            nu_predictor=nu_predictor,
            requested_history=history,
        )
        super().__init__(with_priors(spec, priors, self.title))
        notify_of_gaps(self._spec)

    @property
    def counts(self) -> pd.Series:
        """A copy of the counts, as floats with NaN where missing."""
        return self._spec.data.presented(self._spec.data.counts.copy())


class SENBD(SeriesModel):
    r"""The self-exciting negative binomial process of Hisakado, Hattori and Mori.

    Given the past, a count is negative binomial with mean :math:`M_t` and variance
    :math:`(1 + \omega) M_t`, where

    .. math:: M_t = M_0 + \frac{\nu}{W} \sum_{s < t} x_s \, d(t - 1 - s), \qquad W = \sum_j d(j).

    The paper's parameters are ``K0 = M0 / omega``, ``L0 = W M0 / nu`` and ``beta = -log(decay)``.

    Parameters
    ----------
    counts : Series, DataArray, array or list
        A whole number for each period, oldest first; NaN where it is missing.
    kernel : {"exponential", "power"} or list of float
        ``d(j) = decay ** j``, or ``d(j) = (1 + j) ** -gamma``; or known weights, such as a serial
        interval. The first is for lag 1, the next period, and they are divided by their sum.
    priors : None, "uniform" or dict
        None for weak priors that follow the scale of the counts; ``"uniform"`` for the paper's;
        or a ``pymc_extras.prior.Prior``, or a number that fixes it, for any of the parameters of
        one parametrisation. The others keep their defaults.
    history : {"auto", "empty", "ongoing"}
        What came before the first count. ``"empty"`` is the paper's model: nothing did. Under
        ``"ongoing"`` every earlier count equals `past`, which is fitted, or is the mean of the
        presample if there is one. ``"auto"`` is ongoing if the first known count is 10 or more,
        unless the priors are ``"uniform"``.
    presample : int, default 0
        The first counts that feed the recursion without being scored.
    exposure : Series or array, optional
        The number at risk. It multiplies M0, relative to its mean.
    covariates : DataFrame, Series or array, optional
        Columns whose weighted sum is added to the logarithm of M0.
    season : float, optional
        The length of a season in periods. It adds sines and cosines to the covariates.
    harmonics : int, default 1
        The number of pairs of those.
    absent : {"error", "zero", "missing"}
        What a period that the index skips stands for.
    nu_covariates, nu_season : optional
        Like `covariates` and `season`, for the logarithm of nu. The posterior then has `nu_t`.
    drift : {False, True, "smooth", "walk", "reverting"}
        Let the logarithm of the baseline follow a path, whose scale is `drift_sd`. True is
        "smooth". A reverting path keeps the share `reversion` of itself from period to period.
    nu_drift : {False, True, "walk", "smooth", "reverting"}
        The same for nu, with `nu_drift_sd` and `nu_reversion`. True is "walk".

    Raises
    ------
    DataError
        If the counts, exposure or covariates cannot be used; it names the first bad period.
    """

    title = "SE-NBD"
    _family = MOVING_SHAPE


class Hawkes(SeriesModel):
    """The discrete Hawkes process: `SENBD` with Poisson counts, and so without `omega`.

    It takes the arguments of `SENBD`.
    """

    title = "Hawkes"
    _family = POISSON


class NBD(SeriesModel):
    """Independent negative binomial counts: `SENBD` without excitation.

    It takes the arguments of `SENBD`, of which `kernel` and `history` do not change the fit.
    """

    title = "NBD"
    _family = MOVING_SHAPE
    _excited = False


class NBINGARCH(SeriesModel):
    """The mean of `SENBD` with a fixed shape, as in R's tscount and hhh4.

    The variance is ``M_t + M_t ** 2 / size``. In place of `omega` it has `size`, or
    ``inverse_size = 1 / size``. It takes the arguments of `SENBD`.
    """

    title = "NB-INGARCH"
    _family = FIXED_SHAPE


# ---- Helpers, which the other kinds of model share


def level_width(spec: BuiltInCountSpec) -> float:
    """Return the least standard deviation of log(M0) in its default prior."""
    alone = not (spec.data.series_dims or spec.baseline.path)
    return _WIDTH_BESIDE_PAST if spec.past.is_parameter and alone else _USUAL_WIDTH


def mean_prior(data: CountData, width: float = _USUAL_WIDTH) -> tuple[np.ndarray, np.ndarray]:
    """Return mu and sigma of the log-normal prior of each series' M0; sigma is at least `width`."""
    known = [row[~np.isnan(row)] for row in data.values]
    # An exploding series has a mean far above M0, so the prior also reaches down to quiet periods.
    quiet = [np.partition(row, row.size // 10)[row.size // 10] if row.size else 0 for row in known]
    half_range = np.log(data.means / np.minimum(data.means, np.add(quiet, 0.5))) / 2
    return np.log(data.means / 2) - half_range, np.hypot(width, half_range)


def _kernel_shape(spec: BuiltInCountSpec, values: Tensors) -> TensorLike:
    """Return the kernel's parameter so that it broadcasts against (series,)."""
    if spec.kernel is None:
        return 0.0
    name = spec.kernel.parameter
    return values[name][..., None] if spec.kernel.fitted and not spec.dims(name) else values[name]


def uniform_box(spec: BuiltInCountSpec, best: Values) -> dict[str, Choice]:
    """Return flat priors on a box that holds `best`, the maximum of the likelihood.

    They are on the paper's parameters if `best` has those.
    """
    means, kernel, dispersion = spec.data.means, spec.kernel, spec.family.dispersion
    mean = means if spec.each_series else means[0]
    ends: dict[str, tuple[float, TensorLike]] = {"M0": (0, 2 * np.maximum(mean, best.get("M0", 0)))}
    if kernel and kernel.fitted:
        ends[kernel.parameter] = kernel.fitted.box
    ends["nu"] = 0, 2 * np.maximum(1.0, best.get("nu", 0))
    ends["branching"] = 0, 2 * np.maximum(means[:, None] / means, best.get("branching", 0))
    if dispersion:
        largest = 10 * np.maximum(1, best[dispersion.name]) if dispersion.name in best else 10
        ends[dispersion.name] = (
            dispersion.domain.lower,
            np.minimum(largest, dispersion.domain.upper),
        )
    # The paper's parameters come last, and so take the natural ones' places.
    ends["beta"] = 0, MAX_BETA
    # A maximum at infinity is held as far out as the likelihood still changes.
    far = 1e4 * spec.data.values.size * max(means[0], 1)
    for name in best.keys() & {"K0", "L0", "size"}:
        ends[name] = 0, 10 * best[name] if np.isfinite(best[name]) else far
    box: dict[str, Choice] = {
        name: prior_data("Uniform", lower=float(lower), upper=upper)
        for name, (lower, upper) in ends.items()
        if name in best
    }
    for part in (spec.past, *spec.predictors):
        box |= part.uniform_priors(best)
    return box


def as_constant_model(spec: BuiltInCountSpec) -> ConstantModel | None:
    """Return a series or a network as the precompiled density reads it, unless too much moves."""
    if spec.latents or spec.nu_predictor.moves:
        return None
    data, terms = spec.data, spec.baseline.terms
    exposure = spec.known_by_period.get("exposure", 1.0)
    return ConstantModel(
        family=spec.family,
        kernel=spec.kernel or EXPONENTIAL,
        table=make_table(data.fed, data.is_scored, exposure, terms.design),
        term_scales=terms.scales,
        start=spec.past.start if spec.past.ongoing and spec.kernel else None,
    )


def varying_with_origin(spec: BuiltInCountSpec) -> set[str]:
    """Return `varying_names` for centred terms, without shifting the level, which may overflow."""
    priors = PriorChoices(spec.priors.requested, choices_of(spec.parameters))
    plain = replace(spec, baseline=spec.baseline.at_origin(), priors=priors)
    names = plain.varying_names()
    if "M0" in names:
        names.add(CENTRED_M0)
    if "coef" in names:
        trial = plain.derive(trial_values(plain))
        names |= {name for name in AT_ORIGIN if np.all(trial.get(name, np.inf) < np.inf)}
    return names
