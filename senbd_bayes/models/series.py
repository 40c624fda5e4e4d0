"""The models of one series."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import cycle
from typing import Any, ClassVar

import numpy as np

from senbd_bayes.aliases import Values
from senbd_bayes.core.families import FAMILIES
from senbd_bayes.core.kernels import chosen_kernel
from senbd_bayes.core.parameters import alternatives
from senbd_bayes.data.counts import CountData, as_count_table
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import DataError
from senbd_bayes.inference.coordinates import Coordinates
from senbd_bayes.models.centred import CentredRecipe
from senbd_bayes.models.count_model import CountModel, checked_parts


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesSpec(CentredRecipe):
    """One series, which also has the paper's parameters."""

    @property
    def known_names(self) -> list[str]:
        """The natural names, and the paper's."""
        names = [parameter.name for parameter in self.natural]
        paper = list(alternatives(dict.fromkeys(names, np.array(2.0))))
        return list(dict.fromkeys([*names, *paper, *super().known_names]))

    def derive(self, sampled: Mapping[str, Any], xp: Any = np) -> Values:
        """Return the parameters in both parametrisations, and the path of nu if it moves."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            values = self.natural_values(self.known_values | {**sampled}, xp)
            if self.nu_course.moves:
                nu = self.nu_course.applied(self.per_series(values, "nu"), values, xp)
                values["nu_t"] = nu[..., 0, :]
            return self.in_order(alternatives(values, xp) | {**sampled} | values)

    def uniform_priors(self, best: Values) -> dict[str, Any]:
        """Be flat on the paper's parameters, unless covariates move the level."""
        return super().uniform_priors(
            best if self.baseline.terms.centred else best | alternatives(best)
        )

    def check(self) -> None:
        """Also refuse counts that a baseline of zero makes impossible."""
        super().check()
        if self.given.get("M0") != 0:
            return
        if self.kernel is None or self.exposure is not None or self.baseline.moves:
            raise ValueError(
                "With M0 fixed at 0 only excitation is left: the model needs nu, and exposure, "
                "covariates, season and drift would have no effect. Free M0, or leave those out."
            )
        if self.past.ongoing and self.kernel.fitted:
            return  # Such a kernel reaches back to the past from every period.
        sampled = {name: rows[1:] for name, rows in self.trial_values().items()}
        means = np.hstack([means[0, 0] for _, _, means, _ in self.stretches(sampled)])
        if (impossible := (means == 0) & (self.data.values[0] > 0) & self.data.is_scored[0]).any():
            first = int(impossible.argmax())
            raise DataError(
                f"With M0 fixed at 0, the count at {format_period(self.data.index[first])} is "
                "impossible: no earlier count is within the kernel's reach. Leave it unscored with "
                f"presample={first + 1}, or free M0."
            )

    def doubts(self) -> list[str]:
        """Also say if a uniform posterior shows only its box."""
        if self.requested != "uniform":
            return super().doubts()
        best = self.derive({name: value[None] for name, value in self.most_likely.values.items()})
        return super().doubts() + [
            f"The likelihood is highest at infinite {p.name}, so the posterior shows only the "
            "uniform box, and is falsely sure. Use the default priors."
            for p in self.free
            if p.name in ("K0", "L0", "size") and np.isinf(best[p.name])
        ]

    def guesses(self) -> list[dict[str, Any]]:
        """Give each guess under the paper's names too."""
        return [guess | alternatives(guess) for guess in super().guesses()]

    def choose_coordinates(self, coordinates: Coordinates, known: dict[str, Any]) -> None:
        """Move in the mean count and the ratio of excitation to baseline, as the shortcut does."""
        super().choose_coordinates(coordinates, known)
        if not {M0 := self.public_name("M0"), "nu"} <= coordinates.positive:
            return
        before = np.nan_to_num(self.data.fed[0], nan=self.data.means[0])
        before = np.append(self.past.start.level if self.past.ongoing else 0, before)[
            self.data.scored
        ]
        lagged, starts = before.mean() + 1e-3, [(self.data.means[0], 1.0)]
        if self.baseline.path:  # M0 is then a geometric mean over the periods.
            local = [block.mean() for block in np.array_split(before, -(-before.size // 8))]
            lagged = np.expm1(np.log1p(local).mean()) + 1e-3
            # Growth may be the path's, or else that of a nu near 1 on a quiet baseline.
            quiet = min(local) / 2 + 0.1
            starts = [(lagged, 1.0)] * 2 + [(lagged + quiet, lagged / quiet)] * 2
        coordinates.use_level_and_ratios(M0, {"nu": lagged})
        for start, (total, odds) in zip(coordinates.starts, cycle(starts)):
            start |= {M0: total, "nu": odds}


class SeriesModel(CountModel[SeriesSpec]):
    """The arguments that the models of one series share; `SENBD` describes them."""

    _recipe_class = SeriesSpec
    _family: ClassVar[str]
    _excited: ClassVar[bool] = True

    def __init__(
        self,
        counts: Any,
        *,
        kernel: Any = "exponential",
        priors: Any = None,
        history: str = "auto",
        presample: int = 0,
        exposure: Any = None,
        covariates: Any = None,
        season: Any = None,
        harmonics: Any = 1,
        absent: str = "error",
        nu_covariates: Any = None,
        nu_season: Any = None,
        drift: bool | str = False,
        nu_drift: bool | str = False,
    ) -> None:
        data, chosen = (
            CountData(as_count_table(counts, absent=absent), presample),
            chosen_kernel(kernel),
        )
        parts = checked_parts(
            data,
            history,
            exposure,
            covariates,
            season,
            harmonics,
            nu_covariates,
            nu_season,
            drift,
            nu_drift,
        )
        if parts["nu_course"].moves and not self._excited:
            raise ValueError(f"{self.title} has no nu that could move. Use SENBD.")
        kept = chosen if self._excited else None
        spec = SeriesSpec(family=FAMILIES[self._family], kernel=kept, **parts)
        super().__init__(spec.with_priors(priors, self.title))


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
    _family = "moving_shape"


class Hawkes(SeriesModel):
    """The discrete Hawkes process: `SENBD` with Poisson counts, and so without `omega`.

    It takes the arguments of `SENBD`.
    """

    title = "Hawkes"
    _family = "poisson"


class NBD(SeriesModel):
    """Independent negative binomial counts: `SENBD` without excitation.

    It takes the arguments of `SENBD`, of which `kernel` and `history` do not change the fit.
    """

    title = "NBD"
    _family = "moving_shape"
    _excited = False


class NBINGARCH(SeriesModel):
    """The mean of `SENBD` with a fixed shape, as in R's tscount and hhh4.

    The variance is ``M_t + M_t ** 2 / size``. In place of `omega` it has `size`, or
    ``inverse_size = 1 / size``. It takes the arguments of `SENBD`.
    """

    title = "NB-INGARCH"
    _family = "fixed_shape"
