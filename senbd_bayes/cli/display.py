"""Results as text that fits in 80 columns."""

import math
from collections.abc import Mapping

from senbd_bayes.cli.results import Result
from senbd_bayes.cli.terminal import heading, say, table, with_flags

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
    """Print a fit's posterior, MAP, diagnostics and check."""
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
    steady = f"P(nu < 1) = {result['prob_steady']:.3f}. " if "nu" in result["parameters"] else ""
    say(
        f"{steady}Maximum log-likelihood {best['max_log_likelihood']:.2f}, "
        f"AIC {best['aic']:.2f}, BIC {best['bic']:.2f}."
    )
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
        labels = [key for key in ("statistic", "series") if key in checked["statistics"][0]]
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


def _findings(checked: Result) -> list[str]:
    failed = [row["sentence"] for row in checked["statistics"] if not row["passed"]]
    return (failed or ["Every statistic is within the replicates' range."]) + checked["notes"]


def _show_drivers(title: str, result: Result) -> None:
    if "drivers" in result:
        heading(f"{title}: events that one event causes in the other series")
        keys = ("impact", "lower", "upper", "direct", "direct_lower", "direct_upper")
        table(
            ["source", "in all", "5%", "95%", "directly", "5%", "95%"],
            (
                [str(row["source"]), *(number(row[key]) for key in keys)]
                for row in result["drivers"]
            ),
        )


def show_comparison(result: Result, labels: Mapping[str, str]) -> None:
    """Print the ranking, and then each model's nu and checks in that order."""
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
            if fit["model"] != "NBD"
            else [label, "none", "-", "-", "-"]
            for label, fit in fits.items()
        ),
    )
    for label, fit in fits.items():
        _show_drivers(label, fit)
    if checks := {label: fit["check"] for label, fit in fits.items() if fit["check"]}:
        _show_checks(checks)


def _show_checks(checks: dict[str, Result]) -> None:
    heading("Checks against free-running replicates (p-values; either 2.5% tail fails)")
    # Models of one series share a table; each network has its own, with a row for each series.
    tables: dict[str, dict[str, dict[str, str]]] = {}
    for label, checked in checks.items():
        for row in checked["statistics"]:
            title, name = (label, str(row["series"])) if "series" in row else ("model", label)
            cells = tables.setdefault(title, {}).setdefault(name, {})
            cells[row["statistic"]] = f"{'' if row['passed'] else 'FAIL '}{row['p_value']:.3f}"
    for title, rows in tables.items():
        header = [title, *next(iter(rows.values()))]
        table(header, ([name, *cells.values()] for name, cells in rows.items()))
        print()
    for label, checked in checks.items():
        say(f"{label} {'passes' if checked['passed'] else 'fails'}.")
        for sentence in checked["notes"] if checked["passed"] else _findings(checked):
            say(sentence, indent=2)


def show_forecast(result: Result) -> None:
    """Print each period's forecast, and the tail of the total."""
    _show_periods("Forecast", result["periods"])
    if "across_series" in result:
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
    labels = [key for key in ("time", "series") if key in rows[0]]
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
