"""The verdict on excitation in plain words. They are ASCII, as they go into files and terminals."""

from typing import NamedTuple

import pandas as pd

from senbd_bayes.data.notices import listing
from senbd_bayes.data.time_index import format_period
from senbd_bayes.process.rivals import Baseline, Weighing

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
