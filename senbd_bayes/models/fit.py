"""A model together with its posterior draws."""

import hashlib
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from senbd_bayes.inference.diagnostics import Diagnostics, diagnose
from senbd_bayes.models.description import data_line
from senbd_bayes.models.specification import Specification
from senbd_bayes.process.arguments import check_probability

if TYPE_CHECKING:
    from senbd_bayes.models.base import Model


class Fit:
    """The result of `sample` or of `load`.

    Attributes
    ----------
    model
        The model that was sampled.
    idata : xarray.DataTree
        The draws, which ArviZ reads as they are.
    """

    def __init__(self, model: "Model", idata: xr.DataTree) -> None:
        self.model, self.idata = model, idata
        self._memory: dict[str, tuple[bytes, Any]] = {}

    def _remembered(self, name: str, compute: Callable[[], Any]) -> Any:
        """Compute something once for each state of the draws, which users may thin or edit."""
        digest = hashlib.sha1(repr(self._shape).encode(), usedforsecurity=False)
        for rows in self._stated.values():
            digest.update(np.ascontiguousarray(rows))
        if self._memory.get(name, [None])[0] != digest.digest():
            self._memory[name] = digest.digest(), compute()
        return self._memory[name][1]

    def __repr__(self) -> str:
        sizes = self.idata["posterior"].sizes
        lines = [
            f"{self.model.title} fit of {data_line(self._spec)}",
            f"{sizes['chain']} chains of {sizes['draw']:,} draws",
        ]
        if self._spec.kernel is not None:
            low, median, high = np.quantile(self._draws["nu"], [0.05, 0.5, 0.95])
            lines.append(
                f"nu {median:.3f} (90% interval {low:.3f} to {high:.3f}), "
                f"P(nu < 1) = {self.prob_steady:.3f}"
            )
        return "\n".join(lines + self.diagnostics.problems)

    @property
    def _spec(self) -> Specification:
        return self.model._spec

    @property
    def _shape(self) -> tuple[int, int]:
        sizes = self.idata["posterior"].sizes
        return sizes["chain"], sizes["draw"]

    @property
    def _seed(self) -> int:
        """The seed of the sampling, which later steps reuse so that they repeat."""
        return int(self.idata["posterior"].attrs.get("random_seed", 0))

    @property
    def _labels(self) -> dict[str, Any]:
        return {dim: self.idata["posterior"][dim].to_numpy() for dim in ("chain", "draw")}

    @property
    def _stated(self) -> dict[str, np.ndarray]:
        """The stated parameters, fixed ones included, with a row for each draw."""
        spec, posterior = self._spec, self.idata["posterior"].variables
        free = {
            p.name: posterior[spec.public_name(p.name)].to_numpy().reshape(-1, *p.slots.shape)
            for p in spec.free
        }
        return spec.with_fixed(free, int(np.prod(self._shape)))

    @property
    def _vectors(self) -> np.ndarray:
        return self._spec.vectors(self._stated)

    def _spread_vectors(self, count: int) -> np.ndarray:
        """Return the vectors of draws spread evenly over the chains, repeating if they are few."""
        vectors = self._vectors
        return vectors[np.arange(count) * len(vectors) // count]

    @property
    def _draws(self) -> dict[str, np.ndarray]:
        """Every parameter, fixed or not, with a row for each draw; nu is 0 without excitation."""
        derived = self._remembered("draws", lambda: self._spec.derive(self._stated))
        return {"nu": np.zeros(np.prod(self._shape))} | derived

    @property
    def prob_steady(self) -> float:
        """The posterior probability that ``nu < 1``."""
        return float(np.mean(self._draws["nu"] < 1))

    @property
    def diagnostics(self) -> Diagnostics:
        """The worst R-hat and effective sample sizes, the divergences, and their `problems`."""
        spec, posterior = self._spec, self.idata["posterior"]
        names = {spec.public_name(p.name) for p in spec.free} | ({"nu"} & set(posterior.data_vars))
        diverging = self.idata["sample_stats"]["diverging"].sel(self._labels).to_numpy()
        draws = (posterior[name].to_numpy() for name in names)
        return self._remembered("diagnostics", lambda: diagnose(draws, diverging))

    def summary(self, prob: float = 0.9, **options: Any) -> pd.DataFrame:
        """Summarise each parameter.

        Parameters
        ----------
        prob : float, default 0.9
            The probability of the equal-tailed interval.
        **options
            Passed to ``arviz.summary``, such as `var_names`.

        Returns
        -------
        pandas.DataFrame
            ArviZ's summary, unrounded, with the median first. Go by the median for K0, L0 and
            `size`, whose tails are heavy.
        """
        import arviz_stats
        from arviz_base import dataset_to_dataframe

        options = {
            "ci_prob": check_probability(prob),
            "ci_kind": "eti",
            "round_to": "none",
        } | options
        with np.errstate(divide="ignore", invalid="ignore"):  # Entries ruled out are constant.
            table = pd.DataFrame(arviz_stats.summary(self.idata, **options))
        if "median" not in table:
            medians = (
                self.idata["posterior"].to_dataset().median(["chain", "draw"]).expand_dims("one")
            )
            table.insert(0, "median", dataset_to_dataframe(medians, sample_dims=["one"]).iloc[0])
        return table

    def total_impact(self) -> xr.DataArray:
        """Return the events in each target that follow, in all generations, from one in a source.

        Returns
        -------
        xarray.DataArray
            ``(I - branching) ** -1`` on (chain, draw, target, source). The diagonal counts the
            event itself. A draw with ``nu >= 1`` is infinite throughout.
        """
        if not self._spec.several:
            raise ValueError(
                "This needs a fit of MultiSENBD or MultiHawkes. For one series the total impact of "
                "an event is 1 / (1 - nu)."
            )
        branching, steady = self._draws["branching"], self._draws["nu"] < 1
        impact = np.full(branching.shape, np.inf)
        impact[steady] = np.linalg.inv(np.eye(branching.shape[-1]) - branching[steady])
        coords = self._labels | {dim: self._spec.coords[dim] for dim in ("target", "source")}
        impact = impact.reshape(*self._shape, *branching.shape[1:])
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
        impact = self.total_impact().to_numpy().reshape(self._draws["branching"].shape)
        others = np.eye(self._spec.structure.series) == 0
        columns: dict[str, np.ndarray] = {}
        for names, matrix in (
            (("impact", "lower", "upper"), impact),
            (("direct", "direct_lower", "direct_upper"), self._draws["branching"]),
        ):
            caused = np.where(others, matrix, 0).sum(axis=1)
            columns |= dict(zip(names, median_and_interval(caused, prob), strict=True))
        table = pd.DataFrame(columns, index=self._spec.coords["source"])
        return table.sort_values(["impact", "direct"], ascending=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws, data, model and priors to one netCDF file, which `load` reads.

        Parameters
        ----------
        path : str or path
            The file. One that exists is replaced only once the new one is whole.
        """
        from senbd_bayes.models.storage import save

        save(self, path)


def require_fit(fit: Any) -> Fit:
    """Return the argument, or raise if it is not a fit."""
    if not isinstance(fit, Fit):
        raise ValueError(
            f"Expected a fit, not a {type(fit).__name__}. Get one from model.sample() or load()."
        )
    return fit


def median_and_interval(draws: np.ndarray, prob: float) -> np.ndarray:
    """Return the median and the ends of the equal-tailed interval along the first axis.

    Each is one of the draws, so counts stay whole and infinities do no harm.
    """
    tail = (1 - check_probability(prob)) / 2
    return np.quantile(draws, [0.5, tail, 1 - tail], axis=0, method="inverted_cdf")
