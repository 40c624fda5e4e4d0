"""The commands that analyse one data set: `fit`, `compare`, `forecast` and `report`."""

from pathlib import Path
from typing import Any

import pandas as pd

from senbd_bayes.cli import display, files, results, terminal
from senbd_bayes.cli.building import ONE_MODEL
from senbd_bayes.cli.hub_file import check_hub, write_hub
from senbd_bayes.cli.options import Fitting, Hub, Outlook, Ranking
from senbd_bayes.cli.results import Result
from senbd_bayes.cli.study import Study, is_fit, prepare
from senbd_bayes.errors import DataError
from senbd_bayes.evaluation import checks, comparison, forecasts
from senbd_bayes.evaluation.refits import check_min_observations
from senbd_bayes.fits.draws import NEEDS_COUNTS
from senbd_bayes.fits.fit import Fit
from senbd_bayes.fits.spec import CountSpec
from senbd_bayes.reporting.analysis import Analysis, analyse, featured
from senbd_bayes.reporting.findings import findings, risk
from senbd_bayes.reporting.outlook import held_pool
from senbd_bayes.verdict.excitation import excitation

_MIN_OBSERVATIONS = 20


def fit(
    source: str, fitting: Fitting, output: Path | None, check: bool, seed: int | None, json: bool
) -> None:
    """Fit one model, and print all about it."""
    if is_fit(files.locate(source)):
        raise DataError(f"{source} is already a fit. Give it to senbd compare, forecast or report.")
    study = prepare([source], fitting, None, every=False)
    if len(study.models) > 1:
        raise ValueError(ONE_MODEL)
    output, seed = output and files.check_output(output, study.inputs), study.seed(seed)
    ((name, fitted),) = (fits := study.fits(seed)).items()
    if output:
        files.write(output, fitted.save)
    checked = _check(study, fits, seed)[name] if check else None
    result = _opening(study, seed) | results.of_posterior(fitted, checked)
    result |= results.of_parameters(fitted)
    result["excitation"] = results.of_excitation(excitation(fitted))
    if json:
        terminal.print_json(result)
    else:
        terminal.say(f"{fitted.model!r}\nSeed {seed}")
        display.show_fit(result)


def compare(
    sources: list[str],
    fitting: Fitting,
    ranking: Ranking,
    outlook: Outlook,
    check: bool,
    report: Path | None,
    title: str | None,
    seed: int | None,
    json: bool,
) -> None:
    """Rank the models, print their nu and checks, and write the report from the same numbers."""
    if report is None:
        outlook.refuse("without --report")
        if title is not None:
            raise ValueError("--title has no effect without --report. Leave it out.")
    study = prepare(sources, fitting, outlook.future, every=True)
    report = report and files.check_output(report, study.inputs)
    future, seed = study.future(outlook, required=False), study.seed(seed)
    fits, table = _rank(study, ranking, seed)
    checked = _check(study, fits, seed) if check else {}
    judged = featured({name: fits[name] for name in table.index})
    result: Result = _opening(study, seed) | {
        "excitation": {"model": judged} | results.of_excitation(excitation(fits[judged])),
        "ranked_by": table.attrs["ranked_by"],
        "unranked": table.attrs["unranked"] or None,
        "comparison": results.records(table),
        "fits": {name: results.of_posterior(fits[name], checked.get(name)) for name in table.index},
    }
    if report:
        analysis = _analyse(study, fits, table, checked, seed, future)
        if found := risk.find(analysis):
            result["outlook"] = found._asdict()
    try:
        if json:
            terminal.print_json(result)
        else:
            terminal.say(f"{result['data']['description']}; seed {seed}")
            display.show_comparison(result, {name: study.label(name) for name in fits})
    finally:  # A reader who stops early, as `head` does, still wants the report.
        if report:
            _write_report(analysis, report, title)


def forecast(
    sources: list[str],
    fitting: Fitting,
    outlook: Outlook,
    hub: Hub,
    exceed: list[float],
    seed: int | None,
    json: bool,
) -> None:
    """Print the forecast of one model, or of the mixture of several."""
    if any(map(pd.isna, exceed)):
        raise ValueError("--exceed must be a number, not nan.")
    study = prepare(sources, fitting, outlook.future, every=False)
    future, seed = study.future(outlook, required=True), study.seed(seed)
    output = check_hub(hub, study.inputs, next(iter(study.models.values())).spec)
    fits = {study.label(name): fitted for name, fitted in study.fits(seed).items()}
    first, *others = fits.values()
    ahead = forecasts.forecast(fits if others else first, **future, random_seed=seed)
    result: Result = _opening(study, seed) | {"model": "Mixed" if others else first.model.title}
    result |= results.of_forecast(ahead, exceed)
    result["notes"] += held_pool(ahead, fits)
    # A saved fit was warned of when it was sampled, which this reader may not have seen.
    for fitted in study.saved.values():
        if problems := fitted.diagnostics.problems:
            terminal.complain("Warning", f"{fitted.model.title}: {' '.join(problems)}")
    if output:
        write_hub(ahead, hub, output)
    if json:
        terminal.print_json(result)
    else:
        terminal.say(f"{result['model']} model of {result['data']['description']}; seed {seed}")
        display.show_forecast(result)


def report(
    sources: list[str],
    fitting: Fitting,
    ranking: Ranking,
    outlook: Outlook,
    output: Path,
    title: str | None,
    seed: int | None,
    json: bool,
) -> None:
    """Write the report, and print its findings."""
    study = prepare(sources, fitting, outlook.future, every=True)
    output = files.check_output(output, study.inputs)
    future, seed = study.future(outlook, required=False), study.seed(seed)
    fits, table = _rank(study, ranking, seed)
    analysis = _analyse(study, fits, table, {}, seed, future)
    _write_report(analysis, output, title)
    found = findings(analysis)
    if json:
        plain = {topic: finding._asdict() for topic, finding in found.items()}
        terminal.print_json(_opening(study, seed) | {"output": str(output), "findings": plain})
        return
    terminal.say(f"{_opening(study, seed)['data']['description']}; seed {seed}")
    for finding in found.values():
        terminal.heading(finding.headline)
        terminal.say(terminal.with_flags(finding.detail))


def _opening(study: Study, seed: int) -> Result:
    return {"data": results.of_data(next(iter(study.models.values()))), "seed": seed}


def _rank(study: Study, ranking: Ranking, seed: int) -> tuple[dict[str, Fit], pd.DataFrame]:
    window = _MIN_OBSERVATIONS if ranking.min_observations is None else ranking.min_observations
    if ranking.lfo:
        if not isinstance(first := next(iter(study.models.values())).spec, CountSpec):
            raise ValueError(f"--lfo cannot be used. {NEEDS_COUNTS}")
        check_min_observations(first, window)
    else:
        ranking.refuse("without --lfo")
    fits = study.fits(seed)
    terminal.note("Comparing by leave-future-out" if ranking.lfo else "Comparing")
    table = comparison.compare_or_list(
        fits,
        bool(ranking.lfo),
        min_observations=window,
        random_seed=seed,
        progressbar=terminal.shows_bars(),
    )
    table.attrs["unranked"] = comparison.why_unranked({study.label(n): fits[n] for n in fits})
    return fits, table


def _check(study: Study, fits: dict[str, Fit], seed: int) -> dict[str, checks.Check]:
    checked = {}
    for name, fitted in fits.items():
        terminal.note(f"Checking {study.label(name)}")
        checked[name] = checks.check(fitted, seed, progressbar=terminal.shows_bars())
    return checked


def _analyse(
    study: Study,
    fits: dict[str, Fit],
    table: pd.DataFrame,
    checked: dict[str, checks.Check],
    seed: int,
    future: dict[str, Any],
) -> Analysis:
    """Gather the numbers of a report; that runs the checks if there are none yet."""
    if not checked:
        terminal.note("Checking")
    return analyse(
        {study.label(name): fitted for name, fitted in fits.items()},
        random_seed=seed,
        comparison=table.rename(index=study.label),
        checks={study.label(name): result for name, result in checked.items()} or None,
        **future,
    )


def _write_report(analysis: Analysis, output: Path, title: str | None) -> None:
    from senbd_bayes.reporting.page import write_report

    terminal.note("Drawing the report")
    files.write(output, lambda path: write_report(analysis, path, title=title))
