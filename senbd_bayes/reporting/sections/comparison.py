"""The models' criteria."""

from functools import partial

from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.pictures import picture
from senbd_bayes.reporting.sections.parts import Parts, Text, row
from senbd_bayes.reporting.tables import Table
from senbd_bayes.reporting.verdict_plots import comparison_size, plot_compare
from senbd_bayes.reporting.wording import criterion_name, listing, number, quoted

_HEADS = {
    "elpd_diff": "Gap",
    "se_diff": "SE of gap",
    "elpd_lfo": "elpd LFO",
    "elpd_loo": "elpd LOO",
    "elpd_waic": "elpd WAIC",
    "aic": "AIC",
    "bic": "BIC",
}


def section(analysis: Analysis) -> Parts:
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
        alt = (
            f"The models' predictive scores, from best to worst: {listing(map(str, table.index))}."
        )
        size = comparison_size(len(table))
        yield row(picture(partial(plot_compare, table), size, alt, narrow=True))
    columns = [column for column in _HEADS if column in table]
    rows = [
        [str(name), *(number(one[key], ",.1f") for key in columns), number(one["weight"], ".2f")]
        for name, one in table.iterrows()
    ]
    yield Table(["Model", *(_HEADS[column] for column in columns), "Weight"], rows)
    for name, doubts in table["warnings"].items():
        if doubts:
            yield Text(f"{quoted(name)}: {doubts}", "small")
