"""Whether the counts show excitation, or only a baseline that moves.

A posterior interval cannot say: nu is positive in every draw, and a steady baseline turns any slow
movement into excitation.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from senbd_bayes.evaluation import verdict_words as words
from senbd_bayes.evaluation.verdict_words import AMBIGUOUS, FOUND, NOT_FOUND, NOT_TESTED, Case
from senbd_bayes.fits.draws import Draws, median_and_interval
from senbd_bayes.fits.event_protocol import EventDefinition
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.protocol import CountDefinition, Values, rows_in
from senbd_bayes.process.rivals import REQUIRED_GAIN, Weighing, weigh_excitation

_DRAWS_OF_MEANS, _PERIODS_OF_NU = 100, 60
_SCORES = ["without_excitation", "with_excitation"]


@dataclass(frozen=True, eq=False, repr=False)
class Excitation:
    """The result of `excitation`.

    Attributes
    ----------
    verdict : {"found", "not found", "ambiguous", "not tested"}
        The last is for a model that assumes the answer.
    sentence : str
        The verdict in plain words, with nu and what to do next.
    table : pandas.DataFrame
        A row for each series: its `verdict`; the `gain` in log marginal likelihood of excitation
        over the best `rival`; the `steady_gain` in log-likelihood on a steady baseline; the fit's
        median `nu`, with its 90% interval from `nu_lower` to `nu_upper`; and a `sentence`.
    rivals : pandas.DataFrame
        A row for each series and rival baseline: its log marginal likelihood `without_excitation`
        and `with_excitation`, both less the best without.
    """

    verdict: str
    sentence: str
    table: pd.DataFrame
    rivals: pd.DataFrame

    def __repr__(self) -> str:
        figures = self.table.drop(columns="sentence")
        return f"{self.sentence}\n{figures.to_string(float_format='{:.2f}'.format, na_rep='-')}"


def excitation(fit: Fit) -> Excitation:
    """Weigh excitation against baselines that trend, wander, jump or have a season.

    It is "found" if it beats every such rival, "not found" if the counts show no dependence at
    all, and otherwise "ambiguous". "Found" is no proof of contagion, and "ambiguous" no denial.

    Parameters
    ----------
    fit : Fit
        Every rival has its exposure, covariates and seasons. Each of several series is judged on
        its own past, with the others' excitation as known. Event times are judged after binning.

    Returns
    -------
    Excitation
        The `verdict`, a `sentence`, and the figures in `table` and `rivals`.
    """
    draws = draws_of(fit)
    if isinstance(draws.definition, EventDefinition):
        cases, series = [_binned_case(draws, draws.definition)], pd.Index(["events"], name="series")
    else:
        cases, series = _cases(draws), draws.process.record.series
    weighings = [case.weighing for case in cases if case.weighing]
    verdict = _verdict(weighings)
    rows = [_row(case) for case in cases]
    table = pd.DataFrame(rows, index=series)
    scores = [
        (name, rival.name, *(getattr(rival, key) - rivals[0].without_excitation for key in _SCORES))
        for name, case in zip(series, cases, strict=True)
        for rivals in [case.weighing.rivals if case.weighing else ()]
        for rival in rivals
    ]
    rivals = pd.DataFrame(scores, columns=["series", "rival", *_SCORES])
    return Excitation(
        verdict, words.overall(verdict, table), table, rivals.set_index(["series", "rival"])
    )


def is_testable(fit: Fit) -> bool:
    """Return whether the model leaves the question open for any series."""
    if isinstance(fit.draws.definition, EventDefinition):
        return bool(np.ptp(fit.draws.nu))
    return not all(_assumptions(fit.draws, _own_nu(fit.draws)))


def _verdict(weighings: list[Weighing]) -> str:
    if not weighings:
        return NOT_TESTED
    if not (scored := [weighing for weighing in weighings if weighing.rivals]):
        return AMBIGUOUS
    # One of many series would pass by chance, so the best pays for having been chosen.
    required = REQUIRED_GAIN + math.log(len(scored))
    if max(weighing.gain for weighing in scored) > required:
        return FOUND
    dependent = any(weighing.found or weighing.steady_gain > required for weighing in scored)
    return AMBIGUOUS if dependent else NOT_FOUND


def _row(case: Case) -> dict[str, object]:
    weighing = case.weighing if case.weighing and case.weighing.rivals else None
    verdict = _verdict([case.weighing] if case.weighing else [])
    return {
        "verdict": verdict,
        "gain": weighing.gain if weighing else np.nan,
        "steady_gain": weighing.steady_gain if weighing else np.nan,
        "rival": weighing.best_rival.name if weighing else "",
        **dict(zip(("nu", "nu_lower", "nu_upper"), case.nu, strict=True)),
        "sentence": words.of_case(verdict, case) + case.remark,
    }


def _cases(draws: Draws) -> list[Case]:
    """Weigh each series whose model leaves the question open."""
    definition, record = draws.process, draws.process.record
    nu, few = _own_nu(draws), draws.spread(_DRAWS_OF_MEANS)
    assumptions = _assumptions(draws, nu)
    # The fit's own path has followed the counts, and the rivals bring theirs.
    background, known = definition.background(few, paths=False), _from_others(definition, few)
    moves, drifts = "nu_t" in draws.named, "drift" in definition.paths
    cases = []
    for i, assumption in enumerate(assumptions):
        weighing = None
        if not assumption:
            weighing = weigh_excitation(
                record.values[i],
                exposure=background.exposure[i] * record.is_scored[i],
                design=background.design,
                known=known[i],
                presample=record.presample,
            )
        figures = median_and_interval(nu[:, i], 0.9).tolist()
        cases.append(Case(weighing, assumption, figures, moves, drifts, record.index))
    return cases


def _binned_case(draws: Draws, definition: EventDefinition) -> Case:
    """Weigh the counts of short periods, as the rivals know nothing of event times."""
    counts, figures = definition.binned(), median_and_interval(draws.nu, 0.9).tolist()
    if not np.ptp(draws.nu):
        return Case(None, words.FIXED_NU.format(draws.nu[0]), figures, False, False, counts.index)
    weighing = weigh_excitation(counts.to_numpy(float))
    return Case(weighing, "", figures, False, False, counts.index, words.BINNED.format(len(counts)))


def _own_nu(draws: Draws) -> np.ndarray:
    """Return each series' own nu on (draw, series); its mean over the periods, if it moves."""
    definition, scored = draws.process, draws.process.record.scored
    count = min(_PERIODS_OF_NU, len(scored)) if "nu_t" in draws.named else 1
    total = np.zeros((rows_in(draws.stated), len(definition.record.series), 1))
    for t in scored[np.linspace(0, len(scored) - 1, count).astype(int)]:
        total += definition.drivers(draws.stated, slice(t, t + 1)).nu
    return total[..., 0] / count


def _assumptions(draws: Draws, nu: np.ndarray) -> list[str]:
    """Say for each series how its model assumes the answer; empty if it does not."""
    definition = draws.process
    if definition.kernel is None:
        return [words.NO_EXCITATION] * nu.shape[1]
    fixed = [
        p.name for p in definition.parameters if p.natural_name == "nu" and p.fixed is not None
    ]
    baseline = definition.drivers(draws.spread(2), slice(None)).baseline
    has_baseline = np.broadcast_to(baseline, (2, *definition.record.values.shape)).any(axis=(0, 2))

    def assumption(values: np.ndarray, has_baseline: bool) -> str:
        if not np.ptp(values):
            return words.FIXED_NU.format(values[0])
        if fixed:
            return words.FIXED_STRENGTH.format(fixed[0])
        return "" if has_baseline else words.NO_BASELINE

    return list(map(assumption, nu.T, has_baseline))


def _from_others(definition: CountDefinition, stated: Values) -> np.ndarray:
    """Return the posterior mean of what the other series add to each mean, on (series, period)."""
    record, nothing, history = definition.record, np.zeros((1, 1, 1)), None
    known = np.zeros(record.values.shape)
    for periods, dynamics, means, own_history in definition.stretches(stated):
        if not dynamics.edges.size:
            break
        history = np.zeros_like(own_history) if history is None else history
        counts = np.where(record.missing[:, periods], means.mean(axis=0), record.fed[:, periods])
        inflow = dynamics._replace(baseline=nothing, nu=nothing).means(history, counts)
        known[:, periods] = inflow.mean(axis=0)
    return known
