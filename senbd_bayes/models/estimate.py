"""The MAP estimate as users see it: both parametrisations, criteria, and what its bounds mean."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from senbd_bayes.errors import ReliabilityWarning
from senbd_bayes.models.search import NEGLIGIBLE, find_maximum, has_no_memory
from senbd_bayes.models.specification import Specification
from senbd_bayes.process.layout import split_parameters
from senbd_bayes.process.likelihood import BASELINE
from senbd_bayes.process.parameters import NATURAL_NAME, domain

_NO_EXCITATION = "no excitation. Past counts do not raise later ones."
_NO_KERNEL = "without excitation the kernel has no effect, so this is not an estimate."
_NO_EDGE = "no excitation of these targets by these sources."
_NO_MEMORY = (
    "no memory past one period. The likelihood is flat there, so any large beta or gamma fits as "
    "well and none is a measurement."
)
_ENDLESS_MEMORY = (
    "the memory is longer than the series, so nu is not determined. A trend looks like this; try "
    "exposure or a covariate."
)
_NO_OVERDISPERSION = "no overdispersion. Given the past, the counts vary no more than Poisson's."
_NO_BASELINE = "no baseline. Excitation alone explains the scored counts."
_PRIOR_EDGE = "the prior's range holds the estimate back. Widen it."


@dataclass(frozen=True, repr=False)
class MapEstimate:
    """The mode of the posterior, in the parameters that the priors are stated on.

    Attributes
    ----------
    params : pandas.Series
        The estimates in both parametrisations, with `nu` and `steady_mean`.
    log_likelihood : float
        The log-likelihood at `params`.
    max_log_likelihood : float
        The maximum of the log-likelihood; the same under ``priors="uniform"``.
    aic, bic : float
        From `max_log_likelihood`, whatever the priors. An estimate on a bound counts as a
        parameter; a fixed one does not.
    at_bound : tuple of str
        The estimates that lie on an edge of their range or of their prior's.
    notes : tuple of str
        What each such edge means.
    """

    params: pd.Series
    log_likelihood: float
    max_log_likelihood: float
    aic: float
    bic: float
    at_bound: tuple[str, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        criteria = (
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        )
        table = self.params.to_string(float_format="{:.5g}".format)
        return "\n".join([f"MAP estimate: {criteria}", table, *self.notes])


def information_criteria(spec: Specification) -> tuple[float, float]:
    """Return AIC and BIC."""
    count = sum(int(parameter.allowed.sum()) for parameter in spec.free)
    deviance = -2 * spec.most_likely.log_density
    return deviance + 2 * count, deviance + count * math.log(spec.is_scored.sum())


def labelled(spec: Specification, values: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Return each entry of each parameter under the name that ArviZ gives it."""
    entries = {}
    for name, value in values.items():
        dims = spec.dims("M0" if name == "steady_mean" else name)
        labels = product(*(map(str, spec.coords[dim]) for dim in dims))
        for label, entry in zip(labels, np.ravel(value), strict=True):
            entries[f"{name}[{', '.join(label)}]" if dims else name] = float(entry)
    return entries


def find_map(spec: Specification) -> MapEstimate:
    """Find the mode and describe it."""
    best = spec.most_likely
    # The uniform box is built around the maximum, which may lie at infinity.
    mode = best if spec.requested == "uniform" else find_maximum(spec.space(spec.parameters, False))
    if not (mode.converged and best.converged):
        warnings.warn(
            "The search for the maximum was still climbing when it stopped, so the estimates are "
            "doubtful. Fix a parameter that the data does not determine, or use sample().",
            ReliabilityWarning,
            stacklevel=3,
        )
    values = spec.derive(mode.values)
    values.setdefault("nu", np.array(0.0))
    vector = spec.vectors({name: value[None] for name, value in mode.values.items()})
    values["steady_mean"] = _steady_mean(spec, vector[0], float(values["nu"]))
    bounds = _bounds(spec, values)
    return MapEstimate(
        pd.Series(labelled(spec, values), name="map"),
        float(spec.filter(vector).log_likelihood(spec.table).sum()),
        best.log_density,
        *information_criteria(spec),
        tuple(dict.fromkeys(name for names, _ in bounds for name in names)),
        (*(note for _, note in bounds), *spec.baseline.notes(spec.values, spec.presample)),
    )


def _steady_mean(spec: Specification, vector: np.ndarray, nu: float) -> np.ndarray:
    """Return the long-run mean count, at the average of the fitted baseline."""
    series = spec.structure.series
    if nu >= 1:
        return np.full(series, np.inf)
    baseline = spec.filter(vector).run(spec.table, BASELINE)[0].mean(axis=1)
    branching = split_parameters(vector, series)[1].reshape(series, series)
    return np.linalg.solve(np.eye(series) - branching, baseline)


def _bounds(spec: Specification, values: dict[str, np.ndarray]) -> list[tuple[list[str], str]]:
    """Return the names on each kind of bound, with a sentence about it."""
    free = {parameter.natural_name: parameter for parameter in spec.free}
    found: list[tuple[list[str], str]] = []
    explained = set()

    def note(name: str, where: np.ndarray, meaning: str) -> None:
        if name not in free or not np.any(where := where & free[name].allowed):
            return
        explained.add(name)
        names = [label for label, hit in labelled(spec, {name: where}).items() if hit]
        names += [other for other in values if NATURAL_NAME.get(other) == name]
        shown = ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
        found.append((names, f"On a bound ({shown}): {meaning}"))

    if spec.kernel is not None:
        name, shape = "branching" if spec.several else "nu", spec.kernel.parameter
        note(name, values[name] < NEGLIGIBLE, _NO_EDGE if spec.several else _NO_EXCITATION)
        excited = np.atleast_2d(values[name]).max(axis=1).reshape(values[shape].shape) >= NEGLIGIBLE
        endless = abs(values[shape] - spec.kernel.endless_memory) < 1e-5
        note(shape, excited & has_no_memory(spec.kernel.code, values[shape]), _NO_MEMORY)
        note(shape, excited & endless, _ENDLESS_MEMORY)
        note(shape, ~excited, _NO_KERNEL)
    if dispersion := spec.family.parameter:
        omega = values[dispersion] * (1 if dispersion == "omega" else np.nanmean(spec.values))
        note(dispersion, omega < NEGLIGIBLE, _NO_OVERDISPERSION)
    level = values[spec.public_name("M0")]
    if spec.kernel is not None:
        note("M0", level < NEGLIGIBLE / len(spec.counts), _NO_BASELINE)
    for name, parameter in free.items():
        prior, value = parameter.standard, values[spec.public_name(parameter.name)]
        if name not in explained and prior is not None and spec.requested != "uniform":
            ends = zip((prior.lower, prior.upper), domain(parameter.name), strict=True)
            low, high = (np.isclose(value, end, 1e-5, 0) & (end != limit) for end, limit in ends)
            note(name, low | high, _PRIOR_EDGE)
    return found
