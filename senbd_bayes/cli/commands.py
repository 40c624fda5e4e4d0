"""The commands and their flags. Each imports its work when it runs, so that help is quick."""

from typing import Annotated

import typer

from senbd_bayes import __version__
from senbd_bayes.cli import options as flags
from senbd_bayes.cli.options import with_groups

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"senbd {__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", help="Print the version.", callback=_print_version)


@app.callback()
def senbd(version: Annotated[bool, _VERSION] = False) -> None:
    """Bayesian analysis of counts that come in clusters."""


@app.command()
@with_groups
def fit(
    data: flags.Data,
    fitting: flags.Fitting,
    output: flags.OptionalOutput = None,
    check: flags.Check = True,
    seed: flags.Seed = None,
    json: flags.Json = False,
) -> None:
    """Fit one model, check it, and with -o save it."""
    from senbd_bayes.cli import analysis

    analysis.fit(data, fitting, output, check, seed, json)


@app.command()
@with_groups
def compare(
    data: flags.DataOrFits,
    fitting: flags.Fitting,
    ranking: flags.Ranking,
    outlook: flags.Outlook,
    check: flags.Check = True,
    report: flags.Report = None,
    title: flags.Title = None,
    seed: flags.Seed = None,
    json: flags.Json = False,
) -> None:
    """Rank several models, with each one's nu and checks, and the verdict on excitation."""
    from senbd_bayes.cli import analysis

    analysis.compare(data, fitting, ranking, outlook, check, report, title, seed, json)


@app.command()
@with_groups
def forecast(
    data: flags.DataOrFits,
    fitting: flags.Fitting,
    outlook: flags.Outlook,
    hub: flags.Hub,
    exceed: flags.Exceed = None,
    seed: flags.Seed = None,
    json: flags.Json = False,
) -> None:
    """Forecast the next periods and the tail of their total, from a model or a mixture."""
    from senbd_bayes.cli import analysis

    analysis.forecast(data, fitting, outlook, hub, exceed or [], seed, json)


@app.command()
@with_groups
def report(
    data: flags.DataOrFits,
    fitting: flags.Fitting,
    ranking: flags.Ranking,
    outlook: flags.Outlook,
    output: flags.Output,
    title: flags.Title = None,
    seed: flags.Seed = None,
    json: flags.Json = False,
) -> None:
    """Write the whole analysis as one HTML page, and print its findings."""
    from senbd_bayes.cli import analysis

    analysis.report(data, fitting, ranking, outlook, output, title, seed, json)


@app.command()
@with_groups
def simulate(
    process: flags.Process,
    periods: flags.Periods = 100,
    paths: flags.Paths = 1,
    output: flags.OptionalOutput = None,
    seed: flags.Seed = None,
    json: flags.Json = False,
) -> None:
    """Simulate counts with known parameters, as CSV."""
    from senbd_bayes.cli import simulation

    simulation.simulate(process, periods, paths, output, seed, json)


@app.command()
@with_groups
def batch(
    data: flags.Data,
    selection: flags.Selection,
    form: flags.Format,
    modelling: flags.Modelling,
    sampler: flags.Sampler,
    output: flags.Output,
    excitation: flags.Excitation = True,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    seed: flags.Seed = None,
    json: flags.Json = False,
) -> None:
    """Fit every series of a table, a CSV row each. Run it again to resume."""
    from senbd_bayes.cli import batches

    batches.batch(
        data,
        selection,
        form,
        modelling,
        sampler,
        output,
        excitation,
        workers,
        scheduler,
        seed,
        json,
    )
