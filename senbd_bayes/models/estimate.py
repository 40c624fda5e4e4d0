"""The mode of a posterior as users see it: the estimates, AIC and BIC, and what its bounds mean."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.aliases import Values
from senbd_bayes.core.kernels import NEGLIGIBLE
from senbd_bayes.core.parameters import NATURAL_NAME
from senbd_bayes.core.steady_state import steady_means
from senbd_bayes.errors import Message, ReliabilityWarning
from senbd_bayes.fits.spec import CountSpec, ModelSpec, batched_process, entries
from senbd_bayes.models.fitting import maximise_density, total_log_likelihood
from senbd_bayes.models.spec import Bound, BuiltInSpec

_STILL_CLIMBING = Message(
    "search_not_converged",
    "The search for the maximum was still climbing when it stopped, so the estimates are doubtful.",
    "Fix a parameter that the data does not determine, or use sample().",
)
_MOST_NAMED = 4
# What it means that an estimate lies on a bound.
_HELD_BACK = "the prior's range holds the estimate back. Widen it."
_NO_EXCITATION = "no excitation. Past counts do not raise later ones."
_NO_KERNEL = "without excitation the kernel has no effect, so this is not an estimate."
_NO_EDGE = "no excitation of these targets by these sources."
_NO_SPREAD = "no spread. The counts of a series' neighbours do not raise its own."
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


@dataclass(frozen=True, repr=False)
class MapEstimate:
    """The mode of the posterior, in the parameters that the priors are on.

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
    notes: tuple[Message, ...]

    def __repr__(self) -> str:
        criteria = (
            f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        )
        table = self.params.to_string(float_format="{:.5g}".format)
        return "\n".join([f"MAP estimate: {criteria}", table, *self.notes])


class Criteria(NamedTuple):
    """AIC and BIC; `note` says why they are NaN, or doubtful."""

    aic: float
    bic: float
    note: Message | None = None


def information_criteria(spec: ModelSpec) -> Criteria:
    """Return AIC and BIC, from the maximum of the likelihood."""
    if not isinstance(spec, BuiltInSpec):
        note = Message(
            "no_aic_for_own_model",
            "AIC and BIC need the likelihood's maximum. {reason}",
            reason=spec.no_refit,
        )
    elif spec.additions:
        note = Message(
            "no_aic_with_additions", "AIC and BIC are not defined. {reason}", reason=spec.no_refit
        )
    elif spec.latents:
        note = Message(
            "no_aic_with_latents",
            "AIC and BIC are not defined: a path or partial pooling has no fixed number of "
            "parameters.",
        )
    else:
        best, count = spec.most_likely, sum(int(p.allowed.sum()) for p in spec.free)
        aic = -2 * best.log_density + count * 2
        bic = -2 * best.log_density + count * math.log(spec.observations)
        if best.converged:
            return Criteria(aic, bic)
        doubt = Message(
            "aic_unreliable",
            "AIC and BIC are unreliable: the search for the maximum did not converge.",
        )
        return Criteria(aic, bic, doubt)
    return Criteria(np.nan, np.nan, note)


def find_mode(spec: ModelSpec) -> MapEstimate | None:
    """Find the mode of the posterior and describe it; None if there is no graph to search."""
    if not isinstance(spec, BuiltInSpec) or (spec.additions and spec.altered_graph is None):
        return None
    best = None if spec.additions or spec.latents else spec.most_likely
    # The uniform box is built around the maximum, which may lie at infinity.
    if best and (spec.priors.is_uniform or not spec.free):
        peak = best
    else:
        peak = maximise_density(spec, spec.parameters, "mode")
    if not peak.converged or (best and not best.converged):
        warnings.warn(_STILL_CLIMBING, ReliabilityWarning, stacklevel=3)

    own = {name: value for name, value in peak.values.items() if name not in spec.additions}
    values, bounds, notes = spec.read_mode({name: value[None] for name, value in own.items()})
    if not spec.priors.is_uniform:
        explained = {bound.parameter.name for bound in bounds if np.any(bound.where)}
        bounds += _edges_of_priors(spec, values, explained)
    at_bound, on_bounds = _describe_bounds(spec, values, bounds)
    params = entries(spec, values)
    for name in spec.additions:
        for position, entry in np.ndenumerate(peak.values.get(name, np.empty(0))):
            params[f"{name}[{', '.join(map(str, position))}]" if position else name] = float(entry)
    criteria = information_criteria(spec)
    if best is None and criteria.note:
        notes = [*notes, criteria.note]
    return MapEstimate(
        params=pd.Series(params, name="map"),
        log_likelihood=total_log_likelihood(spec, own),
        max_log_likelihood=best.log_density if best else np.nan,
        aic=criteria.aic,
        bic=criteria.bic,
        at_bound=tuple(dict.fromkeys(at_bound)),
        notes=(*on_bounds, *notes),
    )


def _edges_of_priors(spec: BuiltInSpec, values: Values, explained: set[str]) -> Iterator[Bound]:
    """Yield where each estimate rests on an end of its prior that is not one of its range."""
    for parameter in spec.free:
        prior, domain = parameter.standard, parameter.domain
        if parameter.name not in explained and prior is not None:
            value = values[spec.names.public(parameter.name)]
            low = np.isclose(value, prior.lower, 1e-5, 0) & (prior.lower != domain.lower)
            high = np.isclose(value, prior.upper, 1e-5, 0) & (prior.upper != domain.upper)
            yield Bound(parameter, low | high, _HELD_BACK)


def _describe_bounds(
    spec: BuiltInSpec, values: Values, bounds: list[Bound]
) -> tuple[list[str], list[Message]]:
    """Return the names of the estimates that lie on a bound, and a note for each such bound."""
    at_bound, notes = [], []
    for parameter, where, meaning in bounds:
        name, hit = parameter.natural_name, where & parameter.allowed
        if not np.any(hit):
            continue
        names = [label for label, is_hit in entries(spec, {name: hit}).items() if is_hit]
        names += [other for other in values if NATURAL_NAME.get(other) == name]
        shown = ", ".join(names[:_MOST_NAMED])
        if len(names) > _MOST_NAMED:
            shown += f" and {len(names) - _MOST_NAMED} more"
        at_bound += names
        notes.append(
            Message("on_bound", "On a bound ({shown}): {meaning}", shown=shown, meaning=meaning)
        )
    return at_bound, notes


def read_count_mode(
    spec: CountSpec, sampled: Values, level: str, strength: str
) -> tuple[Values, list[Bound]]:
    """Return the derived values of one row of a model of counts, and their possible bounds.

    `level` and `strength` name the values that scale the baseline and the excitation.
    """
    values = {name: rows[0] for name, rows in spec.derive(sampled).items()}
    values.setdefault("nu", np.array(0.0))
    data, kernel = spec.data, spec.kernel
    process = batched_process(spec, spec.process_params(sampled, slice(None)))
    # The long-run mean at the averages of the fitted baseline and nu.
    baseline = np.broadcast_to(process.baseline[0] * process.pool, data.values.shape).mean(axis=1)
    nu = np.broadcast_to(process.nu[0], data.values.shape).mean(axis=1)
    (targets, _), strengths = process.edges, process.strengths[0]
    values["steady_mean"] = steady_means(baseline, nu, process.edges, strengths)
    excited = nu >= NEGLIGIBLE
    excited[targets[strengths >= NEGLIGIBLE]] = True

    bounds: list[tuple[str, np.ndarray | bool, str]] = []
    if kernel is not None:
        meaning = _NO_EDGE if values[strength].ndim else _NO_EXCITATION
        bounds.append((strength, values[strength] < NEGLIGIBLE, meaning))
    if kernel is not None and kernel.fitted is not None:
        name, shape = kernel.parameter, values[kernel.parameter]
        excited = excited if shape.ndim else np.array(excited.any())
        endless = abs(shape - kernel.fitted.endless_memory) < 1e-5
        bounds.append((name, excited & kernel.has_no_memory(shape), _NO_MEMORY))
        bounds.append((name, excited & endless, _ENDLESS_MEMORY))
        bounds.append((name, ~excited, _NO_KERNEL))
    if spec.family.dispersion is not None:
        name = spec.family.dispersion.name
        omega = spec.family.omega(np.nanmean(data.values), values[name], 1.0)
        bounds.append((name, omega < NEGLIGIBLE, _NO_OVERDISPERSION))
    if kernel is not None:
        bounds.append(("M0", values[level] < NEGLIGIBLE / len(data.index), _NO_BASELINE))
    bounds.append(("spread", bool((strengths < NEGLIGIBLE).all()), _NO_SPREAD))
    free = {parameter.natural_name: parameter for parameter in spec.free}
    return values, [Bound(free[name], where, why) for name, where, why in bounds if name in free]
