"""Whether the counts show excitation, or only a baseline that moves; and that in words.

A posterior interval cannot say: nu is positive in every draw, and a steady baseline turns any slow
movement into excitation.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from senbd_bayes.aliases import Values
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import listing
from senbd_bayes.fits.draws import Draws, median_and_interval
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.spec import CountSpec, rows_in
from senbd_bayes.models.events import EventDefinition
from senbd_bayes.verdict.weighing import REQUIRED_GAIN, Baseline, Weighing, weigh_excitation

FOUND, NOT_FOUND, AMBIGUOUS, NOT_TESTED = "found", "not found", "ambiguous", "not tested"
HEADLINES = {
    FOUND: "The data shows self-excitation.",
    NOT_FOUND: "The data shows no self-excitation.",
    AMBIGUOUS: "The data cannot tell self-excitation from a moving baseline.",
    NOT_TESTED: "Self-excitation was not tested.",
}

NO_EXCITATION = "The model has no excitation, so it assumes the answer. Fit SE-NBD to find out."
FIXED_NU = "The model fixes the branching ratio nu at {:.3g}, so it assumes the answer."
FIXED_STRENGTH = "The model fixes the strength of excitation through {}, so it assumes the answer."
NO_BASELINE = (
    "With M0 at 0 every event follows from earlier ones, so the model assumes the answer. Free M0 "
    "to test it."
)
BINNED = (
    " This judges the events as counts of {:,} equal periods, and misses offspring that are much "
    "quicker than a period. Any argument named here is for a model of the counts from bin_events."
)
_NO_PROOF = (
    "That is no proof of contagion: a short-lived common cause looks the same, and "
    'drift="reverting" fits that account.'
)
_NO_DENIAL = (
    "The counts alone cannot tell contagion from a changing world: what you know of the mechanism "
    "decides."
)
# How each kind of drift reads, and the argument that fits it.
_DRIFTS = {
    "trend": ("follows a trend", "drift=True"),
    "smooth": ("follows a smooth curve", "drift=True"),
    "walk": ("wanders", 'drift="walk"'),
}


class Case(NamedTuple):
    """One series: its weighing or else its model's assumption, and nu with its interval."""

    weighing: Weighing | None
    assumption: str
    nu: list[float]
    nu_moves: bool
    drifts: bool
    index: pd.Index
    remark: str = ""


def of_case(verdict: str, case: Case) -> str:
    """Write one series' verdict."""
    if case.weighing is None:
        return case.assumption
    median, lower, upper = (f"{value:.3g}" for value in case.nu)
    average = " on average over the periods" * case.nu_moves
    nu = f"nu = {median} further events{average} (90% interval {lower} to {upper})"
    if not case.weighing.rivals:
        return (
            "Too few counts can be scored to weigh excitation against a moving baseline. In the "
            f"fit each event is followed by {nu}, which owes much to the prior."
        )
    if verdict == NOT_FOUND:
        return (
            "The counts show no more dependence on their own past than chance explains. A "
            f"branching ratio nu of up to {upper}{average} remains possible: its 90% interval is "
            f"{lower} to {upper}, and such an interval never reaches zero, even when the truth is "
            "zero."
        )
    return (_found if verdict == FOUND else _ambiguous)(case, case.weighing, nu)


def _found(case: Case, weighing: Weighing, nu: str) -> str:
    sentences = [
        "No slow or seasonal baseline explains the dependence in the counts: excitation beats the "
        f"best of them by {weighing.gain:,.1f} in log marginal likelihood.",
        f"In the fit each event is followed by {nu}.",
    ]
    beside = max(weighing.rivals, key=lambda rival: rival.with_excitation).baseline
    lacking = beside._replace(drift=None, episode=None) if case.drifts else beside
    if lacking != Baseline():
        moves, arguments = _describe(lacking, case.index)
        sentences.append(
            f"That nu may be too high, as there also seems to be a baseline that {moves}: fit it "
            f"with {arguments}."
        )
    return " ".join([*sentences, _NO_PROOF])


def _ambiguous(case: Case, weighing: Weighing, nu: str) -> str:
    rival = next(rival.baseline for rival in weighing.rivals if rival.baseline != Baseline())
    moves, arguments = _describe(rival, case.index)
    if rival == weighing.best_rival:
        doubt = f"a baseline that {moves} explains that about as well as excitation does"
    else:
        doubt = f"too weakly to rule out chance, or a baseline that {moves}"
    condition = "is known to be steady, apart from any terms that the model has"
    remedy = f"To fit the rival, use {arguments}."
    if case.drifts:
        condition = "is known to move only as the fit's drift lets it"
        if rival.jumps:
            remedy = f"A drift cannot follow a sudden step, which then passes for nu. {remedy}"
        elif not rival.seasons:
            remedy = f"The fit already allows for such a rival; {arguments} is nearest to it."
    return (
        f"The counts depend on their past, but {doubt}. In the fit each event is followed by {nu}, "
        f"which can be believed if the baseline {condition}. {remedy} {_NO_DENIAL}"
    )


def _describe(baseline: Baseline, index: pd.Index) -> tuple[str, str]:
    """Say how a baseline moves, and which arguments of a model let it."""
    parts = []
    if baseline.drift:
        moves, argument = _DRIFTS[baseline.drift]
        if baseline.episode:
            first, last = (format_period(index[k]) for k in baseline.episode)
            moves += f" from {first} to {last}"
        parts.append((moves, argument))
    if jumps := [format_period(index[k]) for k in sorted(baseline.jumps)]:
        start = f"each of {_joined(jumps)}" if jumps[1:] else jumps[0]
        parts.append(
            (f"steps at {_joined(jumps)}", f"a covariate that turns from 0 to 1 at {start}")
        )
    # What has not come round twice is not known to repeat.
    seasons = [season for season in baseline.seasons if season.period <= len(index) / 2]
    if len(seasons) < len(baseline.seasons):
        parts.append(("moves in a slow wave", "" if baseline.drift else "drift=True"))
    if lengths := [f"{round(season.period, 1):g}" for season in seasons]:
        argument = f"season={_argument(lengths)}"
        if max(harmonics := [season.harmonics for season in seasons]) > 1:
            argument += f" with harmonics={_argument(list(map(str, harmonics)))}"
        parts.append((f"repeats every {' and every '.join(lengths)} periods", argument))
    movements, arguments = zip(*parts, strict=True)
    return _joined(list(movements)), _joined([argument for argument in arguments if argument])


def _argument(values: list[str]) -> str:
    return f"[{', '.join(values)}]" if values[1:] else values[0]


def _joined(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def overall(verdict: str, table: pd.DataFrame) -> str:
    """Sum up the series' verdicts, unless they all say the same."""
    if table["sentence"].nunique() == 1:
        return str(table["sentence"].iloc[0])
    tally = [
        f"{kind} in {len(names)} ({listing(list(map(str, names)), most=3)})"
        for kind in (FOUND, AMBIGUOUS, NOT_FOUND, NOT_TESTED)
        if len(names := table.index[table["verdict"] == kind])
    ]
    sentences = [
        f"Among {len(table)} series, excitation by a series' own past is {_joined(tally)}."
    ]
    if verdict != NOT_TESTED:
        tested = table[table["verdict"] != NOT_TESTED]
        figure = "gain" if (tested["verdict"] == FOUND).any() else "steady_gain"
        clearest = tested.iloc[tested[figure].fillna(-1).argmax()]
        chance = ", though among so many it could be chance" * (clearest["verdict"] != verdict)
        sentences.append(f"The evidence is strongest for {str(clearest.name)!r}{chance}.")
        sentences.append(clearest["sentence"])
    sentences.append("The links between the series are taken as fitted, and are not tested.")
    return " ".join(sentences)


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
    if isinstance(draws.spec, EventDefinition):
        cases, series = [_binned_case(draws, draws.spec)], pd.Index(["events"], name="series")
    else:
        cases, series = _cases(draws), draws.count_spec.data.series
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
        verdict, overall(verdict, table), table, rivals.set_index(["series", "rival"])
    )


def is_testable(fit: Fit) -> bool:
    """Return whether the model leaves the question open for any series."""
    if isinstance(fit.draws.spec, EventDefinition):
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
        "sentence": of_case(verdict, case) + case.remark,
    }


def _cases(draws: Draws) -> list[Case]:
    """Weigh each series whose model leaves the question open."""
    spec, data = draws.count_spec, draws.count_spec.data
    nu, few = _own_nu(draws), draws.spread(_DRAWS_OF_MEANS)
    assumptions = _assumptions(draws, nu)
    # The fit's own path has followed the counts, and the rivals bring theirs.
    background, known = spec.background(few, paths=False), _from_others(spec, few)
    moves, drifts = "nu_t" in draws.named, "drift" in spec.paths
    cases = []
    for i, assumption in enumerate(assumptions):
        weighing = None
        if not assumption:
            weighing = weigh_excitation(
                data.values[i],
                exposure=background.exposure[i] * data.is_scored[i],
                design=background.design,
                known=known[i],
                presample=data.presample,
            )
        figures = median_and_interval(nu[:, i], 0.9).tolist()
        cases.append(Case(weighing, assumption, figures, moves, drifts, data.index))
    return cases


def _binned_case(draws: Draws, spec: EventDefinition) -> Case:
    """Weigh the counts of short periods, as the rivals know nothing of event times."""
    counts, figures = spec.binned(), median_and_interval(draws.nu, 0.9).tolist()
    if not np.ptp(draws.nu):
        return Case(None, FIXED_NU.format(draws.nu[0]), figures, False, False, counts.index)
    weighing = weigh_excitation(counts.to_numpy(float))
    return Case(weighing, "", figures, False, False, counts.index, BINNED.format(len(counts)))


def _own_nu(draws: Draws) -> np.ndarray:
    """Return each series' own nu on (draw, series); its mean over the periods, if it moves."""
    spec, scored = draws.count_spec, draws.count_spec.data.scored
    count = min(_PERIODS_OF_NU, len(scored)) if "nu_t" in draws.named else 1
    total = np.zeros((rows_in(draws.sampled), len(spec.data.series), 1))
    for t in scored[np.linspace(0, len(scored) - 1, count).astype(int)]:
        total += spec.process_params(draws.sampled, slice(t, t + 1)).nu
    return total[..., 0] / count


def _assumptions(draws: Draws, nu: np.ndarray) -> list[str]:
    """Say for each series how its model assumes the answer; empty if it does not."""
    spec = draws.count_spec
    if spec.kernel is None:
        return [NO_EXCITATION] * nu.shape[1]
    fixed = [p.name for p in spec.parameters if p.natural_name == "nu" and p.fixed is not None]
    baseline = spec.process_params(draws.spread(2), slice(None)).baseline
    has_baseline = np.broadcast_to(baseline, (2, *spec.data.values.shape)).any(axis=(0, 2))

    def assumption(values: np.ndarray, has_baseline: bool) -> str:
        if not np.ptp(values):
            return FIXED_NU.format(values[0])
        if fixed:
            return FIXED_STRENGTH.format(fixed[0])
        return "" if has_baseline else NO_BASELINE

    return list(map(assumption, nu.T, has_baseline))


def _from_others(spec: CountSpec, sampled: Values) -> np.ndarray:
    """Return the posterior mean of what the other series add to each mean, on (series, period)."""
    data, nothing, history = spec.data, np.zeros((1, 1, 1)), None
    known = np.zeros(data.values.shape)
    for periods, dynamics, means, own_history in spec.stretches(sampled):
        if not dynamics.edges.size:
            break
        history = np.zeros_like(own_history) if history is None else history
        counts = np.where(data.missing[:, periods], means.mean(axis=0), data.fed[:, periods])
        inflow = dynamics._replace(baseline=nothing, nu=nothing).means(history, counts)
        known[:, periods] = inflow.mean(axis=0)
    return known
