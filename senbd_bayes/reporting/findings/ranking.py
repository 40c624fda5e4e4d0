"""Which model predicts best."""

import pandas as pd

from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.findings.finding import Finding
from senbd_bayes.reporting.wording import criterion_name, listing, number, quoted


def find(analysis: Analysis) -> Finding:
    """Judge the best model's margin by its standard error."""
    if analysis.unranked:
        return Finding("The models cannot be ranked.", analysis.unranked, True)
    table, best = analysis.comparison, quoted(analysis.best)
    unscored = table["elpd_diff"].isna()
    left_out = [f"{quoted(name)}: {why}" for name, why in table["warnings"][unscored].items()]
    if left_out and len(table) > 1 and len(table := table[~unscored]) < 2:
        return Finding("The models cannot be ranked.", " ".join(left_out), True)
    if len(table) == 1:
        return Finding(
            f"Only one model was fitted, {best}.", "Nothing here shows that it beats another."
        )
    gap, error = abs(table["elpd_diff"].iloc[1]), table["se_diff"].iloc[1]
    if gap <= error:
        headline = f"{best} predicts best, but not clearly."
        verdict = "is within its standard error, so the data does not separate the two"
    elif gap <= 2 * error:
        headline = f"{best} predicts best, by a modest margin."
        verdict = "exceeds its standard error but not twice that, so it could be chance"
    else:
        headline, verdict = f"{best} predicts best.", "exceeds twice its standard error"
    sentences = [
        f"By {criterion_name(table)} cross-validation it leads {quoted(table.index[1])} by "
        f"{number(gap)} in log score, with a standard error of {number(error)}.",
        f"The margin {verdict}.",
    ]
    if 2 * error < gap < 4:
        sentences.append("Still, a margin under 4 makes little difference to predictions.")
    if not analysis.fits[analysis.best].draws.nu.any():
        sentences.append("This model has no self-excitation.")
    ranked_by = "LFO" if "elpd_lfo" in table else "LOO"
    sentences += _orders(table, ranked_by)
    doubtful = table.index[table["warnings"].str.contains(f"{ranked_by} is unreliable")]
    if len(doubtful):
        names = listing(map(quoted, doubtful))
        sentences.append(f"The score is only approximate for {names}; the comparison says why.")
    return Finding(headline, " ".join(sentences + left_out), bool(gap <= error))


def _orders(table: pd.DataFrame, ranked_by: str) -> list[str]:
    """Give the order under each criterion that every model has, once for those that agree."""
    losses = {"LOO": -table["elpd_loo"], "WAIC": -table["elpd_waic"], "AIC": table["aic"]}
    orders = {tuple(table.index): [ranked_by]}
    for criterion, loss in losses.items():
        if criterion != ranked_by and loss.notna().all():
            orders.setdefault(tuple(loss.sort_values(kind="stable").index), []).append(criterion)
    return [
        f"By {listing(criteria)} the order is {', '.join(map(quoted, order))}."
        for order, criteria in orders.items()
    ]
