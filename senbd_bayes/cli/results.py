"""The commands' results: as plain data, which --json prints, and as text made from that data.

Each `of_*` function gives a part of the data, and each `show_*` prints one in 80 columns.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from senbd_bayes.aliases import Json
from senbd_bayes.cli.output import heading, print_table, say
from senbd_bayes.data.events import EventData
from senbd_bayes.data.time_index import format_period
from senbd_bayes.errors import for_command, joined
from senbd_bayes.evaluation.checks import Check
from senbd_bayes.evaluation.forecast_result import Forecast
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.spec import entries
from senbd_bayes.models.model import Model
from senbd_bayes.reporting.analysis import array_entries, check_notes, has_branching, mode_of
from senbd_bayes.verdict.excitation import HEADLINES, Excitation

_QUANTILES = {"median": 0.5, "lower": 0.05, "upper": 0.95}
_QUANTILE_HEADS = ("median", "5%", "95%")
# Rows for more series than this are left to --json.
_MOST_SERIES = 10


# As data.


def of_data(model: Model) -> Json:
    """Describe the counts, or the events."""
    data = model.spec.data
    if isinstance(data, EventData):
        start, end = map(format_period, data.window)
        return {
            "events": data.total,
            "start": start,
            "end": end,
            "unit": data.unit,
            "description": str(data),
        }
    counts = data.counts
    return {
        "series": [str(name) for name in counts.columns],
        "periods": len(counts),
        "start": format_period(counts.index[0]),
        "end": format_period(counts.index[-1]),
        "missing": counts.isna().to_numpy().sum(),
        "history": model.spec.history_name,
        "description": str(model.spec.data),
    }


def of_posterior(fit: Fit, checked: Check | None) -> Json:
    """Give a fit's latest nu, diagnostics and check, and in a network who excites whom."""
    nu = np.quantile(fit.draws.nu, list(_QUANTILES.values()))
    result: Json = {
        "model": fit.model.title,
        "nu": dict(zip(_QUANTILES, nu, strict=True)),
        "nu_moves": fit.draws.nu_moves,
        "nu_name": fit.spec.nu_name,
        "prob_steady": fit.prob_steady,
        "steadiness_caveat": fit.draws.steadiness_caveat,
        "meaning": fit.spec.interpret(fit.draws.derived),
        "diagnostics": fit.diagnostics._asdict() | {"problems": fit.diagnostics.problems},
        "check": None if checked is None else _of_check(checked),
    }
    if has_branching(fit):
        result["drivers"] = _rows_of(fit.drivers())
    return result


def of_excitation(evidence: Excitation) -> Json:
    """Give the verdict, and each series' figures."""
    return {
        "verdict": evidence.verdict,
        "sentence": evidence.sentence,
        "series": _rows_of(evidence.table),
    }


def _of_check(checked: Check) -> Json:
    return {
        "passed": checked.passed,
        "statistics": _rows_of(checked.table),
        "tally": None if checked.tally is None else _rows_of(checked.tally),
        "exploded": checked.exploded,
        "notes": check_notes(checked),
    }


def of_parameters(fit: Fit) -> Json:
    """Give each parameter's posterior beside its MAP."""
    best, summary, spec = mode_of(fit), fit.summary(), fit.spec
    parameters: dict[str, Json] = {name: {} for name in summary.index}
    varying = {
        name: rows for name, rows in fit.draws.derived.items() if name in fit.idata["posterior"]
    }
    for key, level in _QUANTILES.items():
        values = {name: np.quantile(rows, level, axis=0) for name, rows in varying.items()}
        for name, value in entries(spec, values).items():
            parameters[name][key] = value
    modes = best.params.to_dict() if best else {}
    for name, row in summary[["mean", "sd", "r_hat", "ess_bulk", "ess_tail"]].iterrows():
        parameters[name] |= {"map": modes.get(name, np.nan), **row}
    mode = None if best is None else vars(best) | {"params": modes}
    return {"parameters": parameters, "map": mode}


def of_comparison(table: pd.DataFrame) -> list[Json]:
    """Give each model's criteria, with its warnings as messages that the command can word."""
    rows = _rows_of(table)
    for row in rows:
        row["warnings"] = joined(" ", table.attrs["warnings"][row["model"]])
    return rows


def of_forecast(forecast: Forecast, levels: list[float]) -> Json:
    """Give each period's forecast, that of several series' sum, and the tail of the total."""
    totals = forecast.total().to_numpy()
    quantiles = np.quantile(totals, list(_QUANTILES.values()), method="inverted_cdf")
    return {
        "periods": _by_period(forecast, levels),
        "across_series": _by_period(forecast.across_series(), levels),
        "total": {"mean": totals.mean(), **dict(zip(_QUANTILES, quantiles, strict=True))},
        "risk": _rows_of(forecast.risk()),
        "share_unsteady": forecast.share_unsteady,
        "exploded": forecast.exploded,
        "capped": forecast.capped,
        "models": None if forecast.weights is None else _rows_of(forecast.risk_by_model()),
        "notes": forecast.notes,
    }


def _by_period(forecast: Forecast, levels: list[float]) -> list[Json]:
    chances = {f"{level:.15g}": np.ravel(forecast.prob_exceed(level)) for level in levels}
    rows = _rows_of(forecast.summary())
    for position, row in enumerate(rows):
        row["time"] = format_period(row["time"])
        row["prob_exceed"] = {level: chance[position] for level, chance in chances.items()}
    return rows


def _rows_of(table: pd.DataFrame) -> list[Json]:
    """Return a table's rows, with its index."""
    return table.reset_index().to_dict("records")


# A fit, as text.


def too_many_to_show(fit: Fit) -> set[str]:
    """Return the labels of each series' own estimates, if the fit is a panel of many series."""
    draws = fit.draws
    if draws.spec.nu_name != "nu_network" or len(draws.count_spec.data.series) <= _MOST_SERIES:
        return set()
    return {label for label, name in array_entries(fit).items() if not name.endswith("coef")}


def show_fit(result: Json, omitted: Collection[str]) -> None:
    """Print a fit's verdict, its parameters but those `omitted`, its diagnostics and its check."""
    _show_verdict("Excitation", result["excitation"])
    _show_parameters(result["parameters"], omitted)
    name = result["nu_name"]
    steady = f"P({name} < 1) = {result['prob_steady']:.3f}. {result['steadiness_caveat']}"
    if result["nu_moves"]:
        nu = result["nu"]
        say(
            f"In the last period, {name} = {nu['median']:.3f} ({nu['lower']:.3f} to "
            f"{nu['upper']:.3f}) and {steady}"
        )
    elif name in result["parameters"]:
        say(steady)
    for sentence in result["meaning"]:
        say(sentence)
    if mode := result["map"]:
        say(
            f"Maximum log-likelihood {_number(mode['max_log_likelihood'], '.2f')}, "
            f"AIC {_number(mode['aic'], '.2f')}, BIC {_number(mode['bic'], '.2f')}."
        )
        for sentence in mode["notes"]:
            say(sentence)
    _show_sources("Drivers", result)
    _show_diagnostics(result["diagnostics"])
    if result["check"]:
        _show_check(result["check"], _check_method(result))


def _show_verdict(title: str, evidence: Json) -> None:
    heading(f"{title}: {evidence['verdict']}")
    say(f"{HEADLINES[evidence['verdict']]} {for_command(evidence['sentence'])}")
    rows = [
        [
            str(row["series"]),
            row["verdict"],
            row["rival"],
            _number(row["steady_gain"], ".1f"),
            _number(row["gain"], ".1f"),
        ]
        for row in evidence["series"]
        if row["rival"]
    ]
    if 0 < len(rows) <= _MOST_SERIES:
        print_table(["series", "verdict", "best rival", "steady gain", "gain"], rows, labels=3)


def _show_parameters(parameters: dict[str, Json], omitted: Collection[str]) -> None:
    rows = [
        [
            label,
            *(_number(row[key]) for key in _QUANTILES),
            _number(row["map"]),
            _number(row["r_hat"], ".3f"),
            _number(row["ess_bulk"], ".0f"),
        ]
        for label, row in parameters.items()
        if label not in omitted
    ]
    heading("Posterior and MAP")
    print_table(["parameter", *_QUANTILE_HEADS, "MAP", "R-hat", "ESS"], rows)
    if len(rows) < len(parameters):
        say("--json also gives each series' own values.")


def _show_sources(title: str, fit: Json) -> None:
    """Print how far each series of a network excites the others; nothing for other models."""
    if "drivers" not in fit:
        return
    keys = ("impact", "lower", "upper", "direct", "direct_lower", "direct_upper")
    rows = [[str(row["source"]), *(_number(row[key]) for key in keys)] for row in fit["drivers"]]
    heading(f"{title}: events in the other series that follow one event")
    print_table(["source", "in all", "5%", "95%", "directly", "5%", "95%"], rows)


def _show_diagnostics(worst: Json) -> None:
    heading("Diagnostics")
    say(
        f"Worst R-hat {_number(worst['r_hat'], '.3f')}, bulk ESS {worst['ess_bulk']:.0f}, tail ESS "
        f"{worst['ess_tail']:.0f}; {worst['divergences']} of {worst['draws']:,} draws diverged."
    )
    for problem in worst["problems"]:
        say(for_command(problem))


def _show_check(checked: Json, method: str) -> None:
    heading(f"Check {method}")
    if checked["tally"]:
        sentences = [row["sentence"] for row in checked["tally"]] + checked["notes"]
    else:
        labels = _label_keys(checked["statistics"], "observed")
        rows = [
            [
                *(str(row[key]) for key in labels),
                *(_number(row[key]) for key in ("observed", "lower", "upper")),
                f"{row['p_value']:.3f}",
                "pass" if row["passed"] else "FAIL",
            ]
            for row in checked["statistics"]
        ]
        print_table([*labels, "observed", "2.5%", "97.5%", "p-value", "verdict"], rows, len(labels))
        failures = _failures(checked) or ["Every statistic is within the replicates' range."]
        sentences = failures + checked["notes"]
    for sentence in sentences:
        say(sentence)


def _check_method(result: Json) -> str:
    return "by time rescaling" if "events" in result["data"] else "against free-running replicates"


def _deciding_rows(checked: Json) -> list[Json]:
    """Return the rows that decide a check: the tally of many series, or else the statistics."""
    return checked["tally"] or checked["statistics"]


def _failures(checked: Json) -> list[str]:
    return [row["sentence"] for row in _deciding_rows(checked) if not row["passed"]]


# A comparison, as text.


def show_comparison(result: Json, labels: Mapping[str, str]) -> None:
    """Print the verdict and the ranking, and then each model's nu and checks in that order.

    `labels` has what readers call each model, by its name in the result.
    """
    evidence = result["excitation"]
    _show_verdict(f"Excitation ({labels[evidence['model']]})", evidence)
    if result["unranked"]:
        heading("The models are not ranked")
        say(result["unranked"])
    else:
        _show_ranking(result["ranked_by"], result["comparison"], labels)
    if outlook := result.get("outlook"):
        heading(outlook["headline"])
        say(outlook["detail"])
    fits = {labels[name]: fit for name, fit in result["fits"].items()}
    _show_each_nu(fits)
    checks = {label: fit["check"] for label, fit in fits.items() if fit["check"]}
    if checks:
        _show_each_check(checks, _check_method(result))


def _show_ranking(criterion: str, models: list[Json], labels: Mapping[str, str]) -> None:
    other = "elpd_waic" if criterion == "elpd_loo" else "elpd_loo"
    heads = {
        criterion: criterion,
        criterion.replace("elpd", "se"): "se",
        "elpd_diff": "diff",
        "se_diff": "se",
        "weight": "weight",
        other: other,
        "aic": "AIC",
        "bic": "BIC",
    }
    rows = []
    for model in models:
        figures = [_number(model[key], ".2f" if key == "weight" else ".1f") for key in heads]
        rows.append([labels[model["model"]], *figures])
    heading(f"Comparison, ranked by {criterion} (higher is better; for AIC and BIC, lower)")
    print_table(["model", *heads.values()], rows)
    for model in models:
        if model["warnings"]:
            say(f"{labels[model['model']]}: {for_command(model['warnings'])}")


def _show_each_nu(fits: dict[str, Json]) -> None:
    rows = []
    for label, fit in fits.items():
        if fit["nu"]["upper"]:
            figures = [*(fit["nu"][key] for key in _QUANTILES), fit["prob_steady"]]
            rows.append([label, *(f"{figure:.3f}" for figure in figures)])
        else:
            rows.append([label, "none", "-", "-", "-"])
    heading("The branching ratio nu (the process is steady below 1)")
    print_table(["model", *_QUANTILE_HEADS, "P(nu < 1)"], rows)
    if any(fit["nu_moves"] for fit in fits.values()):
        say("A nu that moves is given for the last period, where late reports make it too low.")
    for caveat in dict.fromkeys(fit["steadiness_caveat"] for fit in fits.values()):
        if caveat:
            say(caveat)
    for label, fit in fits.items():
        if fit["meaning"]:
            say(f"{label}: {' '.join(fit['meaning'])}")
        _show_sources(label, fit)


def _show_each_check(checks: dict[str, Json], method: str) -> None:
    """Print a row for each model and series, with a column for each statistic."""
    many = any(checked["tally"] for checked in checks.values())
    cells: dict[str, dict[str, str]] = {}
    for label, checked in checks.items():
        deciding = _deciding_rows(checked)
        keys = _label_keys(deciding, "failed" if many else "observed")
        for row in deciding:
            name = ": ".join([label, *(str(row[key]) for key in keys if key != "statistic")])
            figure = str(row["failed"]) if many else f"{row['p_value']:.3f}"
            cell = figure if row["passed"] else f"FAIL {figure}"
            cells.setdefault(name, {})[row["statistic"]] = cell
    statistics = list(dict.fromkeys(statistic for row in cells.values() for statistic in row))
    rows = [[name, *(row.get(key, "-") for key in statistics)] for name, row in cells.items()]
    content = "series that fail" if many else "p-values; either 2.5% tail fails"
    heading(f"Checks {method} ({content})")
    print_table(["model", *statistics], rows)
    print()
    for label, checked in checks.items():
        say(f"{label} {'passes' if checked['passed'] else 'fails'}.")
        for sentence in _failures(checked) + checked["notes"]:
            say(sentence, indent=2)


# A forecast, as text.


def show_forecast(result: Json) -> None:
    """Print each period's forecast, and the tail of the total."""
    _show_periods("Forecast", result["periods"])
    if result["across_series"] != result["periods"]:
        _show_periods("All series together", result["across_series"])
    total = result["total"]
    median, lower, upper = (_number(total[key], ",.0f") for key in _QUANTILES)
    heading("The total over the horizon")
    say(f"Mean {_number(total['mean'], ',.1f')}, median {median}, 90% interval {lower} to {upper}.")
    rows = [
        [
            f"{row['level']:.0%}",
            _number(row["value_at_risk"], ",.0f"),
            _number(row["expected_shortfall"], ",.1f"),
        ]
        for row in result["risk"]
    ]
    print_table(["level", "value at risk", "expected shortfall"], rows)
    for sentence in result["notes"]:
        say(sentence)
    if result["models"]:
        rows = [
            [
                str(row["model"]),
                f"{row['weight']:.2f}",
                _number(row["value_at_risk"], ",.0f"),
                _number(row["expected_shortfall"], ",.0f"),
            ]
            for row in result["models"]
        ]
        heading("Each model's own tail, at 99%")
        print_table(["model", "weight", "value at risk", "expected shortfall"], rows)


def _show_periods(title: str, periods: list[Json]) -> None:
    labels = _label_keys(periods, "mean")
    chances = [f"P(> {level})" for level in periods[0]["prob_exceed"]]
    rows = [
        [
            *(str(period[key]) for key in labels),
            _number(period["mean"], ",.1f"),
            *(_number(period[key], ",.0f") for key in _QUANTILES),
            *(f"{chance:.3f}" for chance in period["prob_exceed"].values()),
        ]
        for period in periods
    ]
    heading(title)
    print_table([*labels, "mean", *_QUANTILE_HEADS, *chances], rows, len(labels))


def _label_keys(rows: list[Json], first_figure: str) -> list[str]:
    """Return the keys that name a row, which come before its figures."""
    keys = list(rows[0])
    return keys[: keys.index(first_figure)]


def _number(value: float, form: str | None = None) -> str:
    """Write a number briefly; by default to four digits."""
    if math.isnan(value):
        return "-"
    if abs(value) >= 1e9:
        return f"{value:.2e}"
    if form is None:
        form = ",.0f" if abs(value) >= 1e4 else ".4g"
    return format(value, form)
