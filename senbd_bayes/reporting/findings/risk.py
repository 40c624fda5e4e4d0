"""How bad the coming periods can be."""

import numpy as np

from senbd_bayes.evaluation.forecast_result import Forecast
from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.findings.finding import Finding
from senbd_bayes.reporting.outlook import LEVEL
from senbd_bayes.reporting.wording import number, quoted

# A tail rests on unsteady draws if this share of it has them.
_UNSTEADY = 0.25
# Models differ severalfold from this ratio up. One with less weight cannot set the mixture's tail.
_SEVERALFOLD, _LEAST_WEIGHT = 3, 1 - LEVEL


def find(analysis: Analysis) -> Finding | None:
    """Give the value-at-risk, with the reasons to doubt it in the headline."""
    ahead, whose, notes = analysis.outlook
    if ahead is None:
        return None
    value, shortfall = ahead.risk(LEVEL).iloc[0]
    headline = f"The {LEVEL:.0%} value-at-risk for {analysis.horizon_words} is {_count(value)}"
    if (
        ahead.at_risk is not None
        and len(ahead.at_risk) == 1
        and (pool := np.sum(ahead.at_risk.values))
    ):
        headline += f", or {value / pool:.1%} of the pool"
    sentences = [
        f"Under {whose}, the median is {_count(np.quantile(ahead.total(), 0.5, method='lower'))}, "
        f"and the worst {1 - LEVEL:.0%} of outcomes average {_count(shortfall)}."
    ]
    doubts = []
    if (unsteady := ahead.unsteady_in_tail(LEVEL)) >= _UNSTEADY:
        doubts.append("it rests on draws that are not steady")
        sentences.append(f"{unsteady:.0%} of those outcomes come from draws with ν ≥ 1.")
    if ahead.weights is not None:
        sentences.append(_range(ahead))
        if (ratio := ahead.disagreement(LEVEL, _LEAST_WEIGHT)) >= _SEVERALFOLD:
            doubts.append(f"the models differ {number(round(ratio))}-fold")
    headline += f", but {', and '.join(doubts)}." if doubts else "."
    return Finding(headline, " ".join(sentences + notes), bool(doubts))


def _count(value: float) -> str:
    return number(value, ",.0f" if value < 1e9 else ".3g")


def _range(ahead: Forecast) -> str:
    table = ahead.risk_by_model(LEVEL)
    values, weight = table["value_at_risk"], table["weight"].iloc[0]
    return (
        f"{quoted(table.index[0])} has {weight:.0%} of the weight. "
        f"Alone, the models give from {_count(values.min())} ({quoted(values.idxmin())}) to "
        f"{_count(values.max())} ({quoted(values.idxmax())})."
    )
