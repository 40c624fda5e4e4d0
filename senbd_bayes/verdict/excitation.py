"""Whether the counts show excitation, or only a baseline that moves; and that in words.

A posterior interval cannot say: nu is positive in every draw, and a steady baseline turns any slow
movement into excitation. So each series is weighed against null models, whose baselines move and
which have no excitation. Users know those as the "rivals".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from senbd_bayes.aliases import Values
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import Message, Phrase, argument, joined, listing, phrase
from senbd_bayes.fits.draws import Draws, median_and_interval
from senbd_bayes.fits.fit import Fit, draws_of
from senbd_bayes.fits.spec import CountSpec, rows_in, stretches
from senbd_bayes.models.events import EventSpec
from senbd_bayes.verdict.null_models import STEADY, Baseline, Season
from senbd_bayes.verdict.weighing import REQUIRED_GAIN, Weighing, weigh_excitation

FOUND, NOT_FOUND, AMBIGUOUS, NOT_TESTED = "found", "not found", "ambiguous", "not tested"
HEADLINES = {
    FOUND: "The data shows self-excitation.",
    NOT_FOUND: "The data shows no self-excitation.",
    AMBIGUOUS: "The data cannot tell self-excitation from a moving baseline.",
    NOT_TESTED: "Self-excitation was not tested.",
}

# The draws behind a fit's baseline, and the periods over which a moving nu is averaged.
_DRAWS_OF_MEANS = 100
_PERIODS_OF_NU = 60

_NO_EXCITATION = Message(
    "verdict_assumed_without_excitation",
    "The model has no excitation, so it assumes the answer.",
    "Fit SE-NBD to find out.",
)
_NO_BASELINE = Message(
    "verdict_assumed_without_baseline",
    "With M0 at 0 every event follows from earlier ones, so the model assumes the answer.",
    "Free M0 to test it.",
)
_SMOOTH_DRIFT = Phrase("drift=True", "--drift smooth")
_DRIFT_MOVES = {"trend": "follows a trend", "smooth": "follows a smooth curve", "walk": "wanders"}


def excitation(fit: Fit) -> "Excitation":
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
    if isinstance(draws.spec, EventSpec):
        cases = [_binned_case(draws, draws.spec)]
        series = pd.Index(["events"], name="series")
    else:
        cases = _count_cases(draws)
        series = draws.count_spec.data.series
    verdict = _verdict(cases)
    rows = [_row(case) for case in cases]
    return Excitation(
        verdict,
        sentence=_overall_sentence(verdict, series, rows),
        table=pd.DataFrame(rows, index=series),
        rivals=_null_model_table(series, cases),
    )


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


def is_testable(fit: Fit) -> bool:
    """Return whether, for any series, the model leaves open whether there is excitation."""
    draws = fit.draws
    if isinstance(draws.spec, EventSpec):
        return bool(np.ptp(draws.nu))
    return None in _assumptions(draws, _own_nu(draws))


# The evidence of each series


class Estimate(NamedTuple):
    """A posterior median, and the ends of its 90% interval."""

    median: float
    lower: float
    upper: float

    @classmethod
    def of(cls, draws: np.ndarray) -> Self:
        """Summarise the draws of one number."""
        return cls(*median_and_interval(draws, 0.9).tolist())


class Case(NamedTuple):
    """All that the verdict on one series, and its sentence, rest on.

    Attributes
    ----------
    evidence : Weighing or Message
        The weighing against the null models; or, in its place, how the model assumes the answer.
    nu : Estimate
        The series' own branching ratio in the fit.
    periods : pandas.Index
        The labels of the counts.
    nu_moves, baseline_drifts : bool
        Whether the fit lets each of them move.
    binned : bool
        Whether the counts were made from event times.
    """

    evidence: Weighing | Message
    nu: Estimate
    periods: pd.Index
    nu_moves: bool = False
    baseline_drifts: bool = False
    binned: bool = False


def _count_cases(draws: Draws) -> list[Case]:
    """Return each series' case, weighing those whose model leaves the question open."""
    spec = draws.count_spec
    data = spec.data
    nu, few_draws = _own_nu(draws), draws.spread(_DRAWS_OF_MEANS)
    assumptions = _assumptions(draws, nu)
    # The fit's own path has followed the counts, and the null models bring theirs.
    background = spec.background(few_draws, paths=False)
    from_others = _excitation_from_others(spec, few_draws)
    cases = []
    for i, assumption in enumerate(assumptions):
        evidence: Weighing | Message
        if assumption is None:
            evidence = weigh_excitation(
                data.values[i],
                exposure=background.exposure[i] * data.is_scored[i],
                design=background.design,
                known=from_others[i],
                presample=data.presample,
            )
        else:
            evidence = assumption
        case = Case(
            evidence,
            Estimate.of(nu[:, i]),
            data.index,
            nu_moves=draws.nu_moves,
            baseline_drifts="drift" in spec.paths,
        )
        cases.append(case)
    return cases


def _binned_case(draws: Draws, spec: EventSpec) -> Case:
    """Weigh events as the counts of short periods, as the null models know nothing of times."""
    counts, nu = spec.data.binned(), Estimate.of(draws.nu)
    if not np.ptp(draws.nu):
        return Case(_fixed_nu(draws.nu[0]), nu, counts.index)
    return Case(weigh_excitation(counts.to_numpy(float)), nu, counts.index, binned=True)


def _own_nu(draws: Draws) -> np.ndarray:
    """Return each series' own nu on (draw, series); its mean over the periods, if it moves."""
    spec, scored = draws.count_spec, draws.count_spec.data.scored
    count = min(_PERIODS_OF_NU, len(scored)) if draws.nu_moves else 1
    total = np.zeros((rows_in(draws.sampled), len(spec.data.series), 1))
    for t in scored[np.linspace(0, len(scored) - 1, count).astype(int)]:
        total += spec.process_params(draws.sampled, slice(t, t + 1)).nu
    return total[..., 0] / count


def _assumptions(draws: Draws, nu: np.ndarray) -> list[Message | None]:
    """Say for each series how its model assumes the answer; None if it does not."""
    spec = draws.count_spec
    if spec.kernel is None:
        return [_NO_EXCITATION for _ in spec.data.series]
    fixed = [p.name for p in spec.parameters if p.natural_name == "nu" and p.fixed is not None]
    baseline = spec.process_params(draws.spread(2), slice(None)).baseline
    has_baseline = np.broadcast_to(baseline, (2, *spec.data.values.shape)).any(axis=(0, 2))

    def assumption(series: int) -> Message | None:
        if not np.ptp(nu[:, series]):
            return _fixed_nu(nu[0, series])
        if fixed:
            return Message(
                "verdict_assumed_by_fixed_strength",
                "The model fixes the strength of excitation through {parameter}, so it assumes "
                "the answer.",
                parameter=fixed[0],
            )
        return None if has_baseline[series] else _NO_BASELINE

    return [assumption(series) for series in range(len(spec.data.series))]


def _fixed_nu(nu: float) -> Message:
    return Message(
        "verdict_assumed_by_fixed_nu",
        "The model fixes the branching ratio nu at {nu:.3g}, so it assumes the answer.",
        nu=nu,
    )


def _excitation_from_others(spec: CountSpec, sampled: Values) -> np.ndarray:
    """Return the posterior mean of what the other series add to each mean, on (series, period)."""
    data = spec.data
    added = np.zeros(data.values.shape)
    zero = np.zeros((1, 1, 1))
    states = None
    for periods, process, means, own_states in stretches(spec, sampled):
        if not process.edges.size:
            break
        if states is None:
            states = np.zeros_like(own_states)
        counts = np.where(data.missing[:, periods], means.mean(axis=0), data.fed[:, periods])
        links_alone = process._replace(baseline=zero, nu=zero)
        added[:, periods] = links_alone.means(states, counts).mean(axis=0)
    return added


# The verdict and its tables


def _verdict(cases: Sequence[Case]) -> str:
    """Return the verdict on one series, or on several together."""
    weighings = [case.evidence for case in cases if isinstance(case.evidence, Weighing)]
    if not weighings:
        return NOT_TESTED
    scored = [weighing for weighing in weighings if weighing.null_models]
    if not scored:
        return AMBIGUOUS
    # One of many series would pass by chance, so the best pays for having been chosen.
    required = REQUIRED_GAIN + math.log(len(scored))
    if max(weighing.gain for weighing in scored) > required:
        return FOUND
    dependent = any(weighing.found or weighing.steady_gain > required for weighing in scored)
    return AMBIGUOUS if dependent else NOT_FOUND


class _Row(NamedTuple):
    """A row of `Excitation.table`."""

    verdict: str
    gain: float
    steady_gain: float
    rival: str
    nu: float
    nu_lower: float
    nu_upper: float
    sentence: str


def _row(case: Case) -> _Row:
    verdict, evidence = _verdict([case]), case.evidence
    gain, steady_gain, best_null = np.nan, np.nan, ""
    if isinstance(evidence, Weighing) and evidence.null_models:
        gain, steady_gain, best_null = evidence.gain, evidence.steady_gain, evidence.best_null.name
    return _Row(verdict, gain, steady_gain, best_null, *case.nu, series_sentence(verdict, case))


def _null_model_table(series: pd.Index, cases: Sequence[Case]) -> pd.DataFrame:
    """Return `Excitation.rivals`: each null model's scores, less those of its series' best."""
    rows = []
    for name, case in zip(series, cases, strict=True):
        if isinstance(case.evidence, Weighing) and case.evidence.null_models:
            best = case.evidence.null_models[0].without_excitation
            for null in case.evidence.null_models:
                scores = null.without_excitation - best, null.with_excitation - best
                rows.append((name, null.baseline.name, *scores))
    columns = ["series", "rival", "without_excitation", "with_excitation"]
    return pd.DataFrame(rows, columns=columns).set_index(["series", "rival"])


# The verdict in words


def _overall_sentence(verdict: str, series: pd.Index, rows: Sequence[_Row]) -> str:
    """Sum up the series' verdicts, unless they all say the same."""
    if len({row.sentence for row in rows}) == 1:
        return rows[0].sentence
    named = [(str(name), row) for name, row in zip(series, rows, strict=True)]
    tally = []
    for kind in (FOUND, AMBIGUOUS, NOT_FOUND, NOT_TESTED):
        if names := [name for name, row in named if row.verdict == kind]:
            tally.append(f"{kind} in {len(names)} ({listing(names, most=3)})")
    strongest = ""
    if verdict != NOT_TESTED:
        position = _strongest(rows)
        name, row = named[position]
        strongest = phrase(
            "The evidence is strongest for {name!r}{doubt}. {sentence} ",
            name=name,
            doubt="" if row.verdict == verdict else ", though among so many it could be chance",
            sentence=row.sentence,
        )
    return Message(
        "verdict_on_several_series",
        "Among {series} series, excitation by a series' own past is {tally}. {strongest}The links "
        "between the series are taken as fitted, and are not tested.",
        series=len(rows),
        tally=_with_and(tally),
        strongest=strongest,
    )


def _strongest(rows: Sequence[_Row]) -> int:
    """Return the position of the tested series with most excitation, or else most dependence."""
    any_found = any(row.verdict == FOUND for row in rows)

    def strength(position: int) -> float:
        gain = rows[position].gain if any_found else rows[position].steady_gain
        return -1.0 if math.isnan(gain) else gain

    tested = [position for position, row in enumerate(rows) if row.verdict != NOT_TESTED]
    return max(tested, key=strength)


def series_sentence(verdict: str, case: Case) -> str:
    """Put one series' verdict in words, with its nu and what to do next."""
    evidence = case.evidence
    if not isinstance(evidence, Weighing):
        return evidence
    if not evidence.null_models:
        sentence = _too_few_sentence(case)
    elif verdict == NOT_FOUND:
        sentence = _not_found_sentence(case)
    elif verdict == FOUND:
        sentence = _found_sentence(case, evidence)
    else:
        sentence = _ambiguous_sentence(case, evidence)
    if not case.binned:
        return sentence
    return Message(
        "verdict_on_binned_events",
        "{sentence} This judges the events as counts of {periods:,} equal periods, and misses "
        "offspring that are much quicker than a period. Any argument named here is for a model of "
        "the counts from bin_events.",
        sentence=sentence,
        periods=len(case.periods),
    )


def _too_few_sentence(case: Case) -> Message:
    return Message(
        "too_few_counts_for_verdict",
        "Too few counts can be scored to weigh excitation against a moving baseline. In the fit "
        "each event is followed by {offspring}, which owes much to the prior.",
        offspring=_offspring(case),
    )


def _not_found_sentence(case: Case) -> Message:
    return Message(
        "excitation_not_found",
        "The counts show no more dependence on their own past than chance explains. A branching "
        "ratio nu of up to {upper:.3g}{on_average} remains possible: its 90% interval is "
        "{lower:.3g} to {upper:.3g}, and such an interval never reaches zero, even when the truth "
        "is zero.",
        lower=case.nu.lower,
        upper=case.nu.upper,
        on_average=_on_average(case),
    )


def _found_sentence(case: Case, weighing: Weighing) -> Message:
    # What the best model with excitation has in its baseline, and the fit has not.
    lacking = max(weighing.null_models, key=lambda null: null.with_excitation).baseline
    if case.baseline_drifts:
        lacking = lacking._replace(drift=None, episode=None)
    caveat = ""
    if lacking != STEADY:
        movement = _describe(lacking, case.periods)
        caveat = phrase(
            "That nu may be too high, as there also seems to be a baseline that {moves}: fit it "
            "with {arguments}. ",
            moves=movement.moves,
            arguments=movement.arguments,
        )
    return Message(
        "excitation_found",
        "No slow or seasonal baseline explains the dependence in the counts: excitation beats the "
        "best of them by {gain:,.1f} in log marginal likelihood. In the fit each event is followed "
        "by {offspring}. {caveat}That is no proof of contagion: a short-lived common cause looks "
        "the same, and {reverting} fits that account.",
        gain=weighing.gain,
        offspring=_offspring(case),
        caveat=caveat,
        reverting=argument("drift", "reverting"),
    )


def _ambiguous_sentence(case: Case, weighing: Weighing) -> Message:
    best_moving = next(null.baseline for null in weighing.null_models if null.baseline != STEADY)
    movement = _describe(best_moving, case.periods)
    if best_moving == weighing.best_null:
        doubt = f"a baseline that {movement.moves} explains that about as well as excitation does"
    else:
        doubt = f"too weakly to rule out chance, or a baseline that {movement.moves}"
    if case.baseline_drifts:
        condition = "is known to move only as the fit's drift lets it"
    else:
        condition = "is known to be steady, apart from any terms that the model has"
    if case.baseline_drifts and best_moving.jumps:
        advice = (
            "A drift cannot follow a sudden step, which then passes for nu. To fit the rival, use "
            "{arguments}."
        )
    elif case.baseline_drifts and not best_moving.seasons:
        advice = "The fit already allows for such a rival; {arguments} is nearest to it."
    else:
        advice = "To fit the rival, use {arguments}."
    return Message(
        "excitation_ambiguous",
        "The counts depend on their past, but {doubt}. In the fit each event is followed by "
        "{offspring}, which can be believed if the baseline {condition}.",
        "{advice} The counts alone cannot tell contagion from a changing world: what you know of "
        "the mechanism decides.",
        doubt=doubt,
        offspring=_offspring(case),
        condition=condition,
        advice=phrase(advice, arguments=movement.arguments),
    )


def _offspring(case: Case) -> str:
    """Complete "each event is followed by ..." with the fit's nu."""
    nu = case.nu
    interval = f"90% interval {nu.lower:.3g} to {nu.upper:.3g}"
    return f"nu = {nu.median:.3g} further events{_on_average(case)} ({interval})"


def _on_average(case: Case) -> str:
    return " on average over the periods" if case.nu_moves else ""


class _Movement(NamedTuple):
    """The words that complete "a baseline that ...", and the arguments that fit such a one."""

    moves: str
    arguments: str


def _describe(baseline: Baseline, periods: pd.Index) -> _Movement:
    """Say how a baseline that is not steady moves, and which arguments of a model let it."""
    moves: list[str] = []
    arguments: list[str] = []
    if baseline.drift:
        when = ""
        if baseline.episode:
            first, last = (format_period(periods[k]) for k in baseline.episode)
            when = f" from {first} to {last}"
        moves.append(_DRIFT_MOVES[baseline.drift] + when)
        arguments.append(argument("drift", "walk") if baseline.drift == "walk" else _SMOOTH_DRIFT)
    if baseline.jumps:
        jumps = _with_and([format_period(periods[k]) for k in sorted(baseline.jumps)])
        when = jumps if len(baseline.jumps) == 1 else f"each of {jumps}"
        moves.append(f"steps at {jumps}")
        arguments.append(f"a covariate that turns from 0 to 1 at {when}")
    # What has not come round twice is not known to repeat.
    repeating = [season for season in baseline.seasons if season.period <= len(periods) / 2]
    if len(repeating) < len(baseline.seasons):
        moves.append("moves in a slow wave")
        if not baseline.drift:
            arguments.append(_SMOOTH_DRIFT)
    if repeating:
        lengths = " and every ".join(season.rounded_period for season in repeating)
        moves.append(f"repeats every {lengths} periods")
        arguments.append(_season_arguments(repeating))
    return _Movement(_with_and(moves), _with_and(arguments))


def _season_arguments(seasons: Sequence[Season]) -> Phrase:
    """Write ``season=``, and ``harmonics=`` if any season needs more than one."""
    lengths = [season.rounded_period for season in seasons]
    counts = [season.harmonics for season in seasons]
    flags = " ".join(f"--season {length}" for length in lengths)
    harmonics: str
    if len(seasons) == 1:
        season = Phrase(f"season={lengths[0]}", flags)
        harmonics = argument("harmonics", counts[0])
    else:
        season = Phrase(f"season=[{', '.join(lengths)}]", flags)
        harmonics = f"harmonics={counts}"
    return joined(" with ", [season, harmonics]) if max(counts) > 1 else season


def _with_and(items: Sequence[str]) -> str:
    """Join items as "a, b and c", keeping the command's wording of each."""
    *most, last = items
    return joined(" and ", [joined(", ", most), last]) if most else last
