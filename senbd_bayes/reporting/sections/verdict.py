"""The figures behind the verdict on excitation."""

from senbd_bayes.reporting.analysis import Analysis
from senbd_bayes.reporting.sections.parts import Group, Parts, Text, folded_if_long
from senbd_bayes.reporting.tables import Table, span
from senbd_bayes.reporting.wording import number
from senbd_bayes.verdict.excitation import NOT_TESTED
from senbd_bayes.verdict.weighing import REQUIRED_GAIN


def section(analysis: Analysis) -> Parts:
    """Give each series' verdict, and the score of each rival."""
    evidence = analysis.evidence
    if evidence.verdict == NOT_TESTED:
        return
    yield Text("Excitation, or a moving baseline?", "heading")
    yield Text(
        "A steady baseline turns any slow movement into excitation. The dependence is what a "
        "series' own past adds to its log-likelihood on a steady baseline. The gain is what it "
        "adds to the log marginal likelihood once the baseline may move too. Each counts from "
        f"{REQUIRED_GAIN:g} up.",
        "note",
    )
    rows = [
        [
            str(one.Index),
            one.verdict,
            number(one.nu),
            span(one.nu_lower, one.nu_upper),
            *(number(value, ",.1f") for value in (one.steady_gain, one.gain)),
            one.rival,
        ]
        for one in evidence.table.itertuples()
    ]
    head = ["Series", "Verdict", "Own ν", "90% interval", "Dependence", "Gain", "Best rival"]
    yield folded_if_long(Table(head, rows, ends_in_words=True), "Every series' verdict")
    rows = [
        [f"{series}: {rival}", *(number(score, ",.1f") for score in scores)]
        for (series, rival), *scores in evidence.rivals.itertuples()
    ]
    rivals = Table(["Baseline", "Without excitation", "With excitation"], rows)
    yield Group([rivals], "folded", "Every rival's score, against the best without excitation")
