"""The commands that analyse one data set: `fit`, `compare`, `forecast` and `report`.

Matplotlib is slow to import, so the modules of the report's page are imported only to write one.
"""

import csv
import re
from pathlib import Path

import pandas as pd

from senbd_bayes.aliases import Json
from senbd_bayes.cli import results
from senbd_bayes.cli.inputs import is_fit, locate
from senbd_bayes.cli.options import Arguments, Fitting, Forecasting, Hub, Ranking, no_effect
from senbd_bayes.cli.output import (
    check_output,
    complain,
    heading,
    note,
    print_json,
    say,
    shows_bars,
    write_file,
)
from senbd_bayes.cli.study import ONE_MODEL, Study, prepare
from senbd_bayes.data.storage import replace_file
from senbd_bayes.data.time_index import future_index
from senbd_bayes.errors import DataError, Message, for_command, joined
from senbd_bayes.evaluation import checks, comparison, forecasts
from senbd_bayes.evaluation.forecast_result import Forecast, last_days
from senbd_bayes.evaluation.refits import check_min_observations
from senbd_bayes.fits.draws import NEEDS_COUNTS
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.spec import CountSpec
from senbd_bayes.reporting.analysis import Analysis, analyse, featured, held_pool
from senbd_bayes.verdict.excitation import excitation

_MIN_OBSERVATIONS = 20
# A spreadsheet would run a cell that starts like this as a formula.
_FORMULA = re.compile(r"\s*[=+\-@]")


def fit(
    source: str, fitting: Fitting, output: Path | None, check: bool, seed: int | None, json: bool
) -> None:
    """Fit one model, and print all about it."""
    if is_fit(locate(source)):
        raise DataError(
            Message(
                "source_already_fitted",
                "{source} is already a fit.",
                "Give it to senbd compare, forecast or report.",
                source=source,
            )
        )
    study = prepare([source], fitting, None, every=False)
    if len(study.models) > 1:
        raise ValueError(ONE_MODEL)
    if output:
        output = check_output(output, study.inputs)
    seed = study.seed(seed)

    (name,) = study.models
    fits = study.fits(seed)
    fitted = fits[name]
    if output:
        write_file(output, fitted.save)
    checked = _check(study, fits, seed)[name] if check else None
    result = _opening(study, seed) | results.of_posterior(fitted, checked)
    result |= results.of_parameters(fitted)
    result["excitation"] = results.of_excitation(excitation(fitted))
    if json:
        print_json(result)
    else:
        say(f"{fitted.model!r}\nSeed {seed}")
        results.show_fit(result, omitted=results.too_many_to_show(fitted))


def compare(
    sources: list[str],
    fitting: Fitting,
    ranking: Ranking,
    forecasting: Forecasting,
    check: bool,
    report: Path | None,
    title: str | None,
    seed: int | None,
    json: bool,
) -> None:
    """Rank the models, print their nu and checks, and write the report from the same numbers."""
    if report is None:
        forecasting.refuse("without --report")
        if title is not None:
            raise ValueError(no_effect("title", "without --report"))
    study = prepare(sources, fitting, forecasting.future, every=True)
    if report:
        report = check_output(report, study.inputs)
    future = study.future(forecasting, required=False)
    seed = study.seed(seed)

    fits, table = _rank(study, ranking, seed)
    checked = _check(study, fits, seed) if check else {}
    judged = featured({name: fits[name] for name in table.index})
    if report:
        analysis = _analyse(study, fits, table, checked, seed, future)
        evidence = analysis.evidence
    else:
        evidence = excitation(fits[judged])
    result: Json = _opening(study, seed) | {
        "excitation": {"model": judged} | results.of_excitation(evidence),
        "ranked_by": table.attrs["ranked_by"],
        "unranked": table.attrs["unranked"] or None,
        "comparison": results.of_comparison(table),
        "fits": {name: results.of_posterior(fits[name], checked.get(name)) for name in table.index},
    }
    if report:
        from senbd_bayes.reporting.outlook import risk_finding

        if risk := risk_finding(analysis):
            result["outlook"] = risk._asdict()
    try:
        if json:
            print_json(result)
        else:
            say(_first_line(result))
            results.show_comparison(result, {name: study.label(name) for name in fits})
    finally:  # A reader who stops early, as `head` does, still wants the report.
        if report:
            _write_report(analysis, report, title)


def forecast(
    sources: list[str],
    fitting: Fitting,
    forecasting: Forecasting,
    hub: Hub,
    exceed: list[float],
    seed: int | None,
    json: bool,
) -> None:
    """Print the forecast of one model, or of the mixture of several."""
    if any(map(pd.isna, exceed)):
        raise ValueError(Message("exceed_flag_nan", "--exceed must be a number, not nan."))
    study = prepare(sources, fitting, forecasting.future, every=False)
    future = study.future(forecasting, required=True)
    seed = study.seed(seed)
    hub_file = _check_hub(hub, study)

    fits = {study.label(name): fitted for name, fitted in study.fits(seed).items()}
    first, *others = fits.values()
    ahead = forecasts.forecast(fits if others else first, **future, random_seed=seed)
    result: Json = _opening(study, seed) | {"model": "Mixed" if others else first.model.title}
    result |= results.of_forecast(ahead, exceed)
    result["notes"] += held_pool(ahead, fits)
    _warn_of_sampling(study)
    if hub_file:
        _write_hub(ahead, hub, hub_file)
    if json:
        print_json(result)
    else:
        say(f"{result['model']} model of {_first_line(result)}")
        results.show_forecast(result)


def report(
    sources: list[str],
    fitting: Fitting,
    ranking: Ranking,
    forecasting: Forecasting,
    output: Path,
    title: str | None,
    seed: int | None,
    json: bool,
) -> None:
    """Write the report, and print its findings."""
    study = prepare(sources, fitting, forecasting.future, every=True)
    output = check_output(output, study.inputs)
    future = study.future(forecasting, required=False)
    seed = study.seed(seed)

    from senbd_bayes.reporting.page import findings

    fits, table = _rank(study, ranking, seed)
    analysis = _analyse(study, fits, table, {}, seed, future)
    _write_report(analysis, output, title)
    opening, found = _opening(study, seed), findings(analysis)
    if json:
        plain = {topic: finding._asdict() for topic, finding in found.items()}
        print_json(opening | {"output": str(output), "findings": plain})
    else:
        say(_first_line(opening))
        for finding in found.values():
            heading(finding.headline)
            say(for_command(finding.detail))


def _opening(study: Study, seed: int) -> Json:
    """Return what every result begins with: the data and the seed."""
    return {"data": results.of_data(study.first), "seed": seed}


def _first_line(result: Json) -> str:
    return f"{result['data']['description']}; seed {result['seed']}"


def _rank(study: Study, ranking: Ranking, seed: int) -> tuple[dict[str, Fit], pd.DataFrame]:
    """Check the flags of the ranking, and then return the fits and their comparison."""
    window = _MIN_OBSERVATIONS if ranking.min_observations is None else ranking.min_observations
    spec = study.first.spec
    if not ranking.lfo:
        ranking.refuse("without --lfo")
    elif isinstance(spec, CountSpec):
        check_min_observations(spec, window)
    else:
        raise ValueError(
            Message("lfo_flag_needs_counts", "--lfo cannot be used.", "{why}", why=NEEDS_COUNTS)
        )
    fits = study.fits(seed)
    note("Comparing by leave-future-out" if ranking.lfo else "Comparing")
    table = comparison.compare_or_list(
        fits, bool(ranking.lfo), min_observations=window, random_seed=seed, progressbar=shows_bars()
    )
    # The reason names the fits, which readers know by their labels.
    table.attrs["unranked"] = comparison.why_unranked({study.label(n): fits[n] for n in fits})
    return fits, table


def _check(study: Study, fits: dict[str, Fit], seed: int) -> dict[str, checks.Check]:
    checked = {}
    for name, fitted in fits.items():
        note(f"Checking {study.label(name)}")
        checked[name] = checks.check(fitted, seed, progressbar=shows_bars())
    return checked


def _warn_of_sampling(study: Study) -> None:
    """Repeat what saved fits were warned of when sampled, which this reader may not have seen."""
    for fitted in study.saved.values():
        if problems := fitted.diagnostics.problems:
            warning = Message(
                "saved_fit_sampled_badly",
                "{model}: {problems}",
                model=fitted.model.title,
                problems=joined(" ", problems),
            )
            complain("Warning", warning)


def _analyse(
    study: Study,
    fits: dict[str, Fit],
    table: pd.DataFrame,
    checked: dict[str, checks.Check],
    seed: int,
    future: Arguments,
) -> Analysis:
    """Gather the numbers of a report; that runs the checks if there are none yet."""
    if not checked:
        note("Checking")
    labelled = table.rename(index=study.label)
    labelled.attrs["warnings"] = {
        study.label(name): messages for name, messages in table.attrs["warnings"].items()
    }
    return analyse(
        {study.label(name): fitted for name, fitted in fits.items()},
        random_seed=seed,
        comparison=labelled,
        checks={study.label(name): result for name, result in checked.items()} or None,
        **future,
    )


def _write_report(analysis: Analysis, output: Path, title: str | None) -> None:
    from senbd_bayes.reporting.page import write_report

    note("Drawing the report")
    write_file(output, lambda path: write_report(analysis, path, title=title))


def _check_hub(hub: Hub, study: Study) -> Path | None:
    """Return the file to write for a forecast hub, if one was asked for and can be made."""
    if hub.hub is None:
        hub.refuse("without --hub")
        return None
    if not hub.target:
        raise ValueError(
            Message(
                "hub_flag_needs_target", "--hub needs --target, the hub's name for what is counted."
            )
        )
    spec = study.first.spec
    if isinstance(spec, CountSpec):
        periods = spec.data.index
        last_days(periods, future_index(periods, 1))  # Refuses periods that have no dates.
    return check_output(hub.hub, study.inputs)


def _write_hub(ahead: Forecast, hub: Hub, output: Path) -> None:
    """Write the quantiles, with text in quotes so that a code such as 01 is not a number."""
    table = ahead.to_hub(str(hub.target), hub.reference_date)
    for column in ("location", "target"):
        table[column] = [f"'{name}" if _FORMULA.match(name) else name for name in table[column]]

    def write(file: Path) -> None:
        table.to_csv(file, index=False, quoting=csv.QUOTE_NONNUMERIC)

    write_file(output, lambda path: replace_file(path, write))
