"""Results as text that fits in 80 columns."""

import math
from collections.abc import Mapping

from senbd_bayes.cli.results import Result
from senbd_bayes.cli.terminal import heading, say, table, with_flags
from senbd_bayes.verdict.excitation import HEADLINES

# Rows for more series than this are left to --json.
_MOST_SERIES = 10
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
    parameters = result["parameters"]
    if result["nu_name"] == "nu_network" and len(result["data"]["series"]) > _MOST_SERIES:
        parameters = {name: row for name, row in parameters.items() if not _of_a_series(name)}
    table(
        ["parameter", *_INTERVAL, "MAP", "R-hat", "ESS"],
        (
            [
                name,
                *(number(row[key]) for key in (*_ENDS, "map")),
                number(row["r_hat"], ".3f"),
                number(row["ess_bulk"], ".0f"),
            ]
            for name, row in parameters.items()
        ),
    )
    if len(parameters) < len(result["parameters"]):
        say("--json also gives each series' own values.")
    best, worst = result["map"], result["diagnostics"]
    if result["nu_name"] in result["parameters"] or result["nu_moves"]:
        when = "In the last period, {} = {median:.3f} ({lower:.3f} to {upper:.3f}) and "
        say(
            when.format(result["nu_name"], **result["nu"]) * result["nu_moves"]
            + f"P({result['nu_name']} < 1) = {result['prob_steady']:.3f}. "
            + result["steadiness_caveat"]
        )
    for sentence in result["meaning"]:
        say(sentence)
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
    if (checked := result["check"]) and checked["tally"]:
        heading("Check against free-running replicates")
        for sentence in [row["sentence"] for row in checked["tally"]] + checked["notes"]:
            say(sentence)
    elif checked:
        heading(f"Check {_method(result)}")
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


def _of_a_series(parameter: str) -> bool:
    return "[" in parameter and not parameter.partition("[")[0].endswith("coef")


def _method(result: Result) -> str:
    return "by time rescaling" if "events" in result["data"] else "against free-running replicates"


def _labels(rows: list[Result], first_figure: str) -> list[str]:
    """Return the keys that name a row, which come before its figures."""
    keys = list(rows[0])
    return keys[: keys.index(first_figure)]


def _show_verdict(evidence: Result, whose: str = "") -> None:
    heading(f"Excitation{whose}: {evidence['verdict']}")
    say(f"{HEADLINES[evidence['verdict']]} {with_flags(evidence['sentence'])}")
    if 0 < len(rows := [row for row in evidence["series"] if row["rival"]]) <= _MOST_SERIES:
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
    failed = [
        row["sentence"] for row in checked["tally"] or checked["statistics"] if not row["passed"]
    ]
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
    if result["unranked"]:
        heading("The models are not ranked")
        say(result["unranked"])
    else:
        _show_ranking(result["ranked_by"], result["comparison"], labels)
    if outlook := result.get("outlook"):
        heading(outlook["headline"])
        say(outlook["detail"])
    _show_each(result, labels)


def _show_ranking(criterion: str, rows: list[Result], labels: Mapping[str, str]) -> None:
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


def _show_each(result: Result, labels: Mapping[str, str]) -> None:
    fits = {labels[name]: fit for name, fit in result["fits"].items()}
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
    for caveat in {fit["steadiness_caveat"] for fit in fits.values()} - {""}:
        say(caveat)
    for label, fit in fits.items():
        if fit["meaning"]:
            say(f"{label}: {' '.join(fit['meaning'])}")
        _show_drivers(label, fit)
    if checks := {label: fit["check"] for label, fit in fits.items() if fit["check"]}:
        _show_checks(checks, _method(result))


def _show_checks(checks: dict[str, Result], method: str) -> None:
    many = any(checked["tally"] for checked in checks.values())
    heading(
        f"Checks {method} ({'series that fail' if many else 'p-values; either 2.5% tail fails'})"
    )
    rows: dict[str, dict[str, str]] = {}
    for label, checked in checks.items():
        _, *levels = _labels(
            checked["tally"] or checked["statistics"], "failed" if many else "observed"
        )
        for row in checked["tally"] or checked["statistics"]:
            cells = rows.setdefault(": ".join([label, *(str(row[key]) for key in levels)]), {})
            figure = str(row["failed"]) if many else f"{row['p_value']:.3f}"
            cells[row["statistic"]] = f"{'' if row['passed'] else 'FAIL '}{figure}"
    names = list(dict.fromkeys(name for cells in rows.values() for name in cells))
    table(
        ["model", *names],
        ([label, *(cells.get(name, "-") for name in names)] for label, cells in rows.items()),
    )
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
    if result["models"]:
        heading("Each model's own tail, at 99%")
        table(
            ["model", "weight", "value at risk", "expected shortfall"],
            (
                [str(row["model"]), f"{row['weight']:.2f}"]
                + [number(row[key], ",.0f") for key in ("value_at_risk", "expected_shortfall")]
                for row in result["models"]
            ),
        )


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
