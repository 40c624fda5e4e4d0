"""A model together with its posterior draws."""

import copy
import hashlib
import os
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.aliases import Seed
from senbd_bayes.core.arguments import check_probability
from senbd_bayes.errors import Message
from senbd_bayes.fits import predictive, saving
from senbd_bayes.fits.draws import Draws, as_rows, median_and_interval, with_sample_dims
from senbd_bayes.fits.spec import FittedModel, ModelSpec
from senbd_bayes.inference.sampling import Diagnostics

if TYPE_CHECKING:
    import pymc as pm


class Fit[M: FittedModel]:
    """The result of `sample`, of `from_pymc` or of `load`.

    Attributes
    ----------
    model
        The model that was sampled.
    idata : xarray.DataTree
        The draws, which ArviZ reads as they are. They may be thinned or edited.
    """

    def __init__(self, model: M, idata: xr.DataTree) -> None:
        self.model, self._idata = model, idata
        # Something may be added to the model's graph later, and that is not what was sampled.
        self._spec = model.spec
        self._remembered: tuple[bytes, Draws] | None = None

    @staticmethod
    def from_pymc(model: "pm.Model", idata: xr.DataTree) -> "Fit[Any]":
        """Make a fit of your own PyMC model, for `compare`, `check`, `forecast` and the rest.

        What needs a refit, such as `lfo`, `backtest` and AIC, is not available for it.

        Parameters
        ----------
        model : pymc.Model
            With exactly one observed `SelfExciting`, and the data that it was sampled with.
        idata : xarray.DataTree
            Its draws, which are copied.

        Returns
        -------
        Fit
            Its `idata` has the labels of an observed Series, the block's inputs at each draw, and
            a `log_likelihood` of the scored periods alone.
        """
        from senbd_bayes.fits.from_pymc import read_model

        return Fit(*read_model(model, idata))

    @property
    def idata(self) -> xr.DataTree:
        """The draws, in the groups that ArviZ reads."""
        self._idata = with_sample_dims(self._idata)
        return self._idata

    @idata.setter
    def idata(self, idata: xr.DataTree) -> None:
        self._idata = idata

    @property
    def spec(self) -> ModelSpec:
        """For the package's own use: the specification that was fitted."""
        return self._spec

    @property
    def draws(self) -> Draws:
        """For the package's own use: the draws as arrays, renewed whenever `idata` changes."""
        draws = Draws(self._spec, self.idata, self._spec.read_sampled(self.idata))
        digest = hashlib.sha1(repr(draws.seed).encode(), usedforsecurity=False)
        for rows in (*draws.labels.values(), *draws.sampled.values()):
            digest.update(np.ascontiguousarray(rows))
        kept = self._remembered
        if kept is None or kept[0] != digest.digest() or kept[1].idata is not self.idata:
            self._remembered = kept = digest.digest(), draws
        return kept[1]

    def __repr__(self) -> str:
        draws = self.draws
        lines = [
            f"{self.model.title} fit of {draws.spec.data}",
            "{} chains of {:,} draws".format(*draws.shape),
        ]
        if draws.nu.any():
            low, median, high = np.quantile(draws.nu, [0.05, 0.5, 0.95])
            name = draws.spec.nu_name
            when = " in the last period" if draws.nu_moves else ""
            lines.append(
                f"{name}{when} {median:.3f} (90% interval {low:.3f} to {high:.3f}), "
                f"P({name} < 1) = {self.prob_steady:.3f}"
            )
        lines += draws.spec.interpret(draws.derived)
        if draws.steadiness_caveat:
            lines.append(draws.steadiness_caveat)
        return "\n".join([*lines, *self.diagnostics.problems])

    @property
    def prob_steady(self) -> float:
        """The posterior probability that ``nu < 1``; in the last period, if nu moves."""
        return float(np.mean(self.draws.nu < 1))

    @property
    def diagnostics(self) -> Diagnostics:
        """The worst R-hat and effective sample sizes, the divergences, and their `problems`."""
        return self.draws.diagnostics

    def summary(self, prob: float = 0.9, **options: object) -> pd.DataFrame:
        """Summarise each parameter.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the equal-tailed interval.
        **options
            Passed to ``arviz.summary``, such as `var_names`. What varies in time is left out
            unless it is named there.

        Returns
        -------
        pandas.DataFrame
            ArviZ's summary, unrounded, with the median first. Go by the median for K0, L0 and
            `size`, whose tails are heavy.
        """
        import arviz_stats
        from arviz_base import dataset_to_dataframe

        posterior = self.idata["posterior"].to_dataset()
        listed = [name for name, array in posterior.items() if "time" not in array.dims]
        options = {
            "var_names": listed,
            "ci_prob": check_probability(prob),
            "ci_kind": "eti",
            "round_to": "none",
        } | options
        with np.errstate(divide="ignore", invalid="ignore"):  # Entries ruled out are constant.
            table = pd.DataFrame(arviz_stats.summary(self.idata, **options))
        if "median" not in table:
            medians = posterior.median(["chain", "draw"]).expand_dims("one")
            table.insert(0, "median", dataset_to_dataframe(medians, sample_dims=["one"]).iloc[0])
        return table

    def components(self) -> xr.Dataset:
        """Split each period's conditional mean into its parts.

        Returns
        -------
        xarray.Dataset
            `baseline`, `excitation` and their sum `mean`, on (chain, draw, time), and on `series`
            if there are several.
        """
        return predictive.components(self.draws)

    def with_predictive(
        self, random_seed: Seed = None, *, free: bool = False, series: Hashable | None = None
    ) -> "Fit[M]":
        """Return a new fit with the groups that ArviZ's predictive plots and `loo_pit` need.

        Parameters
        ----------
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same draws.
        free : bool, default False
            Let the counts of `posterior_predictive` run free, and not one step from the observed.
        series : optional
            The name of one series of a panel or network, since ArviZ takes one at a time. The
            counts and `log_likelihood` are then its own; the parameters stay those of the whole.

        Returns
        -------
        Fit
            With `prior`, `prior_predictive` and `posterior_predictive`. Those, and
            `observed_data`, hold the scored periods alone. Prior paths always run free, and
            ``prior_predictive.attrs["exploded"]`` counts those held at 1e15.
        """
        rng = np.random.default_rng(random_seed)
        groups = predictive.predictive_groups(self.draws, rng, free, series)
        fit = copy.copy(self)
        fit.idata = self.idata.copy(deep=True)
        fit.idata.update({name: xr.DataTree(group) for name, group in groups.items()})
        return fit

    def total_impact(self) -> xr.DataArray:
        """Return the events in each target that follow, in all generations, from one in a source.

        Returns
        -------
        xarray.DataArray
            ``(I - branching) ** -1`` on (chain, draw, target, source). The diagonal counts the
            event itself. A draw with ``nu >= 1`` is infinite throughout.
        """
        draws = self.draws
        if draws.spec.dims("branching") != ("target", "source"):
            raise ValueError(
                Message(
                    "needs_network",
                    "This needs a fit of MultiSENBD or MultiHawkes.",
                    "For one series the total impact of an event is 1 / (1 - nu).",
                )
            )
        branching, steady = draws.derived["branching"], draws.nu < 1
        impact = np.full(branching.shape, np.inf)
        impact[steady] = np.linalg.inv(np.eye(branching.shape[-1]) - branching[steady])
        coords = draws.labels | {dim: draws.spec.coords[dim] for dim in ("target", "source")}
        impact = impact.reshape(*draws.shape, *branching.shape[1:])
        return xr.DataArray(impact, coords, list(coords), name="total_impact")

    def drivers(self, prob: float = 0.9) -> pd.DataFrame:
        """Rank the series by the events that one of theirs causes in all the others.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the equal-tailed intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each source, strongest first: the median `impact` over all generations with
            its `lower` and `upper` ends, and the same for the `direct` offspring. An end is
            infinite if ``nu >= 1`` in that many draws.
        """
        impact, direct = as_rows(self.total_impact()), self.draws.derived["branching"]
        others = ~np.eye(direct.shape[-1], dtype=bool)
        table = pd.DataFrame(index=self.spec.coords["source"])
        for names, matrix in (
            (["impact", "lower", "upper"], impact),
            (["direct", "direct_lower", "direct_upper"], direct),
        ):
            caused = np.where(others, matrix, 0).sum(axis=1)
            table[names] = median_and_interval(caused, prob).T
        return table.sort_values(["impact", "direct"], ascending=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws, data, model and priors to one netCDF file, which `load` reads.

        Parameters
        ----------
        path : str or path
            The file. One that exists is replaced only once the new one is whole.
        """
        saving.save(self.model, self._spec, self.idata, path)


def draws_of(fit: object) -> Draws:
    """Return a fit's draws, or raise if it is not a fit."""
    if not isinstance(fit, Fit):
        raise ValueError(
            Message(
                "not_a_fit_object",
                "Expected a fit, not a {kind}.",
                "Get one from model.sample(), Fit.from_pymc() or load().",
                kind=type(fit).__name__,
            )
        )
    return fit.draws
