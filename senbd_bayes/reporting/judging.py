"""The report on how good the models are: which predicts best, and whether it resembles the data."""

from functools import partial

import pandas as pd

from senbd_bayes.errors import Message
from senbd_bayes.evaluation.checks import STATISTICS, TAIL, Check
from senbd_bayes.fits.spec import CountSpec
from senbd_bayes.reporting import canvas
from senbd_bayes.reporting.analysis import Analysis, check_notes
from senbd_bayes.reporting.canvas import picture
from senbd_bayes.reporting.judging_plots import comparison_size, plot_check, plot_compare
from senbd_bayes.reporting.parts import (
    STATISTIC_NAMES,
    Finding,
    Parts,
    Picture,
    Table,
    Text,
    criterion_name,
    listing,
    number,
    paragraph,
    quoted,
    side_by_side,
)
from senbd_bayes.reporting.prediction_plots import draw_pit, pit_ends

_CRITERIA = {
    "elpd_diff": "Gap",
    "se_diff": "SE of gap",
    "elpd_lfo": "elpd LFO",
    "elpd_loo": "elpd LOO",
    "elpd_waic": "elpd WAIC",
    "aic": "AIC",
    "bic": "BIC",
}
# The codes of the comparison's messages that put each score in doubt.
_UNRELIABLE = {"LOO": "loo_unreliable", "LFO": "lfo_unreliable"}
_MOST_QUOTED_FAILURES = 3
_MOST_HISTOGRAMS = 6


# The ranking.


def ranking_finding(analysis: Analysis) -> Finding:
    """Name the model that predicts best, and judge its margin by its standard error."""
    if analysis.unranked:
        return Finding("The models cannot be ranked.", analysis.unranked, caution=True)
    best = quoted(analysis.best)
    if len(analysis.comparison) == 1:
        return Finding(
            f"Only one model was fitted, {best}.", "Nothing here shows that it beats another."
        )
    scored = analysis.comparison["elpd_diff"].notna()
    table = analysis.comparison[scored]
    left_out = []
    for name in analysis.comparison.index[~scored]:
        left_out += [f"{quoted(name)}:", *analysis.score_notes[name]]
    if len(table) < 2:
        return Finding("The models cannot be ranked.", paragraph(left_out), caution=True)

    second = table.iloc[1]
    gap, error = abs(second["elpd_diff"]), second["se_diff"]
    if gap <= error:
        headline = f"{best} predicts best, but not clearly."
        margin = "is within its standard error, so the data does not separate the two"
    elif gap <= 2 * error:
        headline = f"{best} predicts best, by a modest margin."
        margin = "exceeds its standard error but not twice that, so it could be chance"
    else:
        headline = f"{best} predicts best."
        margin = "exceeds twice its standard error"
    sentences = [
        f"By {criterion_name(table)} cross-validation it leads {quoted(second.name)} by "
        f"{number(gap)} in log score, with a standard error of {number(error)}.",
        f"The margin {margin}.",
    ]
    if 2 * error < gap < 4:
        sentences.append("Still, a margin under 4 makes little difference to predictions.")
    if not analysis.fits[analysis.best].draws.nu.any():
        sentences.append("This model has no self-excitation.")
    ranked_by = "LFO" if "elpd_lfo" in table else "LOO"
    sentences += _orders(table, ranked_by)
    doubtful = [name for name in table.index if _is_unreliable(analysis, name, ranked_by)]
    if doubtful:
        names = listing(map(quoted, doubtful))
        sentences.append(f"The score is only approximate for {names}; the comparison says why.")
    return Finding(headline, paragraph([*sentences, *left_out]), caution=bool(gap <= error))


def _is_unreliable(analysis: Analysis, name: str, criterion: str) -> bool:
    """Return whether the comparison doubts a fit's score by LOO or by LFO."""
    codes = [note.code for note in analysis.score_notes[name] if isinstance(note, Message)]
    return _UNRELIABLE[criterion] in codes


def _orders(table: pd.DataFrame, ranked_by: str) -> list[str]:
    """Give the order under each criterion that every model has, once for those that agree."""
    losses = {"LOO": -table["elpd_loo"], "WAIC": -table["elpd_waic"], "AIC": table["aic"]}
    orders = {tuple(table.index): [ranked_by]}
    for criterion, loss in losses.items():
        if criterion != ranked_by and loss.notna().all():
            order = tuple(loss.sort_values(kind="stable").index)
            orders.setdefault(order, []).append(criterion)
    return [
        f"By {listing(criteria)} the order is {', '.join(map(quoted, order))}."
        for order, criteria in orders.items()
    ]


def ranking_section(analysis: Analysis) -> Parts:
    """List every criterion, best model first, with the doubts about each."""
    if analysis.unranked:
        return
    table = analysis.comparison
    note = (
        "elpd is the log score that a model can expect on data it has not seen: higher is "
        "better. For AIC and BIC lower is better. The gap and the stacking weight come from "
        f"{criterion_name(table)} cross-validation."
    )
    if "elpd_lfo" not in table:
        note += (
            " A count that is left out still excites later periods, so this measures fit more "
            "than forecasting."
        )
    yield Text("Comparison", "heading")
    yield Text(note, "note")
    if len(table) > 1:
        names = listing(map(str, table.index))
        alt = f"The models' predictive scores, from best to worst: {names}."
        size = comparison_size(len(table))
        yield side_by_side(picture(partial(plot_compare, table), size, alt, narrow=True))
    columns = [column for column in _CRITERIA if column in table]
    rows = []
    for name, scores in table.iterrows():
        figures = [number(scores[column], ",.1f") for column in columns]
        rows.append([str(name), *figures, number(scores["weight"], ".2f")])
    yield Table(["Model", *(_CRITERIA[column] for column in columns), "Weight"], rows)
    for name, doubts in table["warnings"].items():
        if doubts:
            yield Text(f"{quoted(name)}: {doubts}", "small")


# The checks.


def checks_finding(analysis: Analysis) -> Finding:
    """Name the checks that the best model fails, and then those that the others do."""
    from scipy.stats import binom

    best, result = quoted(analysis.best), analysis.checks[analysis.best]
    statistics = result.verdicts.index.unique("statistic")
    failed, total = _failure_sentences(result), len(result.verdicts)
    caution = bool(failed)
    if not failed:
        headline = f"{best} passes all {total} checks."
        sentences = [f"What it would generate resembles the data in {_named(statistics)}."]
    else:
        headline = f"{best} fails {len(failed)} of {total} checks."
        sentences = failed[:_MOST_QUOTED_FAILURES]
        if len(failed) > _MOST_QUOTED_FAILURES:
            sentences.append("The section on checks has the rest.")
        # One check of each statistic is taken at its word; more bring failures by chance.
        by_chance = binom.ppf(0.95, total - len(statistics), 2 * TAIL)
        if by_chance:
            caution = bool(len(failed) > by_chance)
            sentences.append(
                f"Each check can fail a true model {2 * TAIL:.0%} of the time, so among {total} "
                f"this is {'more than' if caution else 'no more than'} chance explains."
            )
    sentences += check_notes(result)
    for name in analysis.fits:
        verdicts = analysis.checks[name].verdicts
        failures = verdicts.index[~verdicts["passed"]].unique("statistic")
        if name != analysis.best and len(failures):
            sentences.append(f"{quoted(name)} fails on {_named(failures)}.")
    return Finding(headline, paragraph(sentences), caution or bool(result.exploded))


def _named(statistics: pd.Index) -> str:
    return listing(STATISTIC_NAMES[statistic].lower() for statistic in statistics)


def _failure_sentences(result: Check) -> list[str]:
    return result.verdicts["sentence"][~result.verdicts["passed"]].tolist()


def checks_section(analysis: Analysis) -> Parts:
    """Draw the best model's checks, and give the results of every model's."""
    yield Text("Checks", "heading")
    if isinstance(analysis.fits[analysis.best].spec, CountSpec):
        yield from _replicates(analysis)
        yield from _calibration(analysis)
    else:
        yield from _time_rescaling(analysis)


def _replicates(analysis: Analysis) -> Parts:
    result = analysis.checks[analysis.best]
    note = (
        f"{quoted(analysis.best)} was left to run free {len(result.replicates):,} times, and each "
        "such replicate was measured like the data. p is the share of replicates at or above the "
        "data. A check fails (✗) if the data lies in either 2.5% tail; ties never fail it."
    )
    if result.tally is not None:
        note += (
            " Among so many series, a statistic fails only if more series do than chance explains."
        )
    yield Text(note, "note")
    yield side_by_side(*_replicate_pictures(result))
    rows = [
        [str(name), *(_p_value_cell(analysis.checks[name], statistic) for statistic in STATISTICS)]
        for name in analysis.fits
    ]
    yield Table(["Model", *(STATISTIC_NAMES[statistic] for statistic in STATISTICS)], rows)
    for name in analysis.fits:
        remarks = _failure_sentences(analysis.checks[name]) + check_notes(analysis.checks[name])
        if remarks:
            yield Text(f"{quoted(name)}: {paragraph(remarks)}", "small")


def _replicate_pictures(result: Check) -> list[Picture]:
    if len(result.table) > _MOST_HISTOGRAMS:
        alt = "Where each statistic of each series falls among its replicates."
        return [picture(partial(plot_check, result), canvas.WIDE, alt, narrow=True)]
    return [
        picture(partial(plot_check, result, statistic=name), canvas.SMALL, sentence)
        for name, sentence in zip(STATISTICS, result.table["sentence"], strict=True)
    ]


def _p_value_cell(result: Check, statistic: str) -> str:
    """Give the range of a statistic's p-values over the series; of many, how many fail."""
    rows = result.table.loc[[statistic]]
    if result.tally is None:
        least, most = f"{rows['p_value'].min():.2f}", f"{rows['p_value'].max():.2f}"
        text = least if least == most else f"{least} to {most}"
    else:
        text = f"{(~rows['passed']).sum()} outside"
    passed = result.verdicts["passed"].loc[[statistic]].all()
    return text if passed else f"✗ {text}"


def _calibration(analysis: Analysis) -> Parts:
    yield Text("Calibration", "subheading")
    if analysis.hindsight:
        yield Text("The path has seen the counts, so only a backtest can show this.", "note")
        return
    yield Text(
        f"Where the counts fell within the predictions of {quoted(analysis.best)}. Level bars are "
        "good. A U means that the predictions are too narrow, and a hump that they are too wide.",
        "note",
    )
    ends = pit_ends(analysis.fits[analysis.best], analysis.predicted)
    draw = partial(draw_pit, ends=ends, title="One-step predictions")
    alt = "Histogram of where counts fell in their predictions."
    yield side_by_side(picture(draw, canvas.HALF, alt))


def _time_rescaling(analysis: Analysis) -> Parts:
    result = analysis.checks[analysis.best]
    yield Text(
        f"Time was stretched by the intensity of {quoted(analysis.best)}. If the model is right, "
        "the events then come at random at a rate of 1, and each curve stays in its band.",
        "note",
    )
    pictures = [
        picture(partial(plot_check, result, statistic=name), canvas.HALF, sentence)
        for name, sentence in result.table["sentence"][["waits", "drift"]].items()
    ]
    yield side_by_side(*pictures)
    for name in analysis.fits:
        yield Text(f"{quoted(name)}: {paragraph(analysis.checks[name].sentences)}", "small")
