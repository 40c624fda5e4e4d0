"""Results as text that fits in 80 columns."""

import math
from collections.abc import Mapping

from senbd_bayes.cli.results import Result
from senbd_bayes.cli.terminal import heading, say, table, with_flags
from senbd_bayes.evaluation.verdict_words import HEADLINES

_ENDS = ("median", "lower", "upper")
_INTERVAL = ("median", "5%", "95%")


def number(value: float, form: str | None = None) -> str:
    """Write a number briefly; by default to four digits."""
    if math.isnan(value):
        return "-"
    if abs(value) >= 1e9:
        return f"{value:.2e}"
    return format(value, form or (",.0f" if abs(value) >= 1e4 else ".4g"))


def show_fit(result: Result) -> None:
    """Print a fit's verdict, posterior, MAP, diagnostics and check."""
    _show_verdict(result["excitation"])
    heading("Posterior and MAP")
    table(
        ["parameter", *_INTERVAL, "MAP", "R-hat", "ESS"],
        (
            [
                name,
                *(number(row[key]) for key in (*_ENDS, "map")),
                number(row["r_hat"], ".3f"),
                number(row["ess_bulk"], ".0f"),
            ]
            for name, row in result["parameters"].items()
        ),
    )
    best, worst = result["map"], result["diagnostics"]
    if "nu" in result["parameters"] or result["nu_moves"]:
        when = "In the last period, nu = {median:.3f} ({lower:.3f} to {upper:.3f}) and "
        say(
            when.format(**result["nu"]) * result["nu_moves"]
            + f"P(nu < 1) = {result['prob_steady']:.3f}."
        )
    if best:
        figures = (number(best[key], ".2f") for key in ("max_log_likelihood", "aic", "bic"))
        say("Maximum log-likelihood {}, AIC {}, BIC {}.".format(*figures))
        for sentence in best["notes"]:
            say(sentence)
    _show_drivers("Drivers", result)
    heading("Diagnostics")
    say(
        f"Worst R-hat {number(worst['r_hat'], '.3f')}, bulk ESS {worst['ess_bulk']:.0f}, tail ESS "
        f"{worst['ess_tail']:.0f}; {worst['divergences']} of {worst['draws']:,} draws diverged."
    )
    for sentence in worst["problems"]:
        say(with_flags(sentence))
    if checked := result["check"]:
        heading("Check against free-running replicates")
        labels = _labels(checked["statistics"], "observed")
        table(
            [*labels, "observed", "2.5%", "97.5%", "p-value", "verdict"],
            (
                [str(row[key]) for key in labels]
                + [number(row[key]) for key in ("observed", "lower", "upper")]
                + [f"{row['p_value']:.3f}", "pass" if row["passed"] else "FAIL"]
                for row in checked["statistics"]
            ),
            len(labels),
        )
        for sentence in _findings(checked):
            say(sentence)


def _labels(rows: list[Result], first_figure: str) -> list[str]:
    """Return the keys that name a row, which come before its figures."""
    keys = list(rows[0])
    return keys[: keys.index(first_figure)]


def _show_verdict(evidence: Result, whose: str = "") -> None:
    heading(f"Excitation{whose}: {evidence['verdict']}")
    say(f"{HEADLINES[evidence['verdict']]} {with_flags(evidence['sentence'])}")
    if rows := [row for row in evidence["series"] if row["rival"]]:
        table(
            ["series", "verdict", "best rival", "steady gain", "gain"],
            (
                [str(row["series"]), row["verdict"], row["rival"]]
                + [number(row[key], ".1f") for key in ("steady_gain", "gain")]
                for row in rows
            ),
            3,
        )


def _findings(checked: Result) -> list[str]:
    failed = [row["sentence"] for row in checked["statistics"] if not row["passed"]]
    return (failed or ["Every statistic is within the replicates' range."]) + checked["notes"]


def _show_drivers(title: str, result: Result) -> None:
    if "drivers" in result:
        heading(f"{title}: events in the other series that follow one event")
        keys = ("impact", "lower", "upper", "direct", "direct_lower", "direct_upper")
        table(
            ["source", "in all", "5%", "95%", "directly", "5%", "95%"],
            (
                [str(row["source"]), *(number(row[key]) for key in keys)]
                for row in result["drivers"]
            ),
        )


def show_comparison(result: Result, labels: Mapping[str, str]) -> None:
    """Print the verdict and the ranking, and then each model's nu and checks in that order."""
    _show_verdict(result["excitation"], f" ({labels[result['excitation']['model']]})")
    criterion, rows = result["ranked_by"], result["comparison"]
    other = "elpd_waic" if criterion == "elpd_loo" else "elpd_loo"
    columns = {criterion: criterion, criterion.replace("elpd", "se"): "se", "elpd_diff": "diff"}
    columns |= {"se_diff": "se", "weight": "weight", other: other, "aic": "AIC", "bic": "BIC"}
    heading(f"Comparison, ranked by {criterion} (higher is better; for AIC and BIC, lower)")
    table(
        ["model", *columns.values()],
        (
            [labels[row["model"]]]
            + [number(row[key], ".2f" if key == "weight" else ".1f") for key in columns]
            for row in rows
        ),
    )
    for row in rows:
        if row["warnings"]:
            say(f"{labels[row['model']]}: {with_flags(row['warnings'])}")
    fits = {labels[row["model"]]: result["fits"][row["model"]] for row in rows}
    heading("The branching ratio nu (the process is steady below 1)")
    table(
        ["model", *_INTERVAL, "P(nu < 1)"],
        (
            [label, *(f"{fit['nu'][key]:.3f}" for key in _ENDS), f"{fit['prob_steady']:.3f}"]
            if fit["nu"]["upper"]
            else [label, "none", "-", "-", "-"]
            for label, fit in fits.items()
        ),
    )
    if any(fit["nu_moves"] for fit in fits.values()):
        say("A nu that moves is given for the last period, where late reports make it too low.")
    for label, fit in fits.items():
        _show_drivers(label, fit)
    if checks := {label: fit["check"] for label, fit in fits.items() if fit["check"]}:
        _show_checks(checks)


def _show_checks(checks: dict[str, Result]) -> None:
    heading("Checks against free-running replicates (p-values; either 2.5% tail fails)")
    rows: dict[str, dict[str, str]] = {}
    for label, checked in checks.items():
        _, *levels = _labels(checked["statistics"], "observed")
        for row in checked["statistics"]:
            cells = rows.setdefault(": ".join([label, *(str(row[key]) for key in levels)]), {})
            cells[row["statistic"]] = f"{'' if row['passed'] else 'FAIL '}{row['p_value']:.3f}"
    header = ["model", *next(iter(rows.values()))]
    table(header, ([name, *cells.values()] for name, cells in rows.items()))
    print()
    for label, checked in checks.items():
        say(f"{label} {'passes' if checked['passed'] else 'fails'}.")
        for sentence in checked["notes"] if checked["passed"] else _findings(checked):
            say(sentence, indent=2)


def show_forecast(result: Result) -> None:
    """Print each period's forecast, and the tail of the total."""
    _show_periods("Forecast", result["periods"])
    if result["across_series"] != result["periods"]:
        _show_periods("All series together", result["across_series"])
    total = result["total"]
    heading("The total over the horizon")
    median, lower, upper = (number(total[key], ",.0f") for key in _ENDS)
    say(f"Mean {number(total['mean'], ',.1f')}, median {median}, 90% interval {lower} to {upper}.")
    table(
        ["level", "value at risk", "expected shortfall"],
        (
            [
                f"{row['level']:.0%}",
                number(row["value_at_risk"], ",.0f"),
                number(row["expected_shortfall"], ",.1f"),
            ]
            for row in result["risk"]
        ),
    )
    for sentence in result["notes"]:
        say(sentence)


def _show_periods(title: str, rows: list[Result]) -> None:
    labels = _labels(rows, "mean")
    heading(title)
    table(
        [*labels, "mean", *_INTERVAL, *(f"P(> {level})" for level in rows[0]["prob_exceed"])],
        (
            [str(row[key]) for key in labels]
            + [number(row["mean"], ",.1f"), *(number(row[key], ",.0f") for key in _ENDS)]
            + [f"{chance:.3f}" for chance in row["prob_exceed"].values()]
            for row in rows
        ),
        len(labels),
    )
