"""The commands and their flags. Each imports its work when it runs, so that help is quick."""

import sys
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
    forecasting: flags.Forecasting,
    check: flags.Check = True,
    report: flags.Report = None,
    title: flags.Title = None,
    seed: flags.Seed = None,
    json: flags.Json = False,
) -> None:
    """Rank several models, with each one's nu and checks, and the verdict on excitation."""
    from senbd_bayes.cli import analysis

    analysis.compare(data, fitting, ranking, forecasting, check, report, title, seed, json)


@app.command()
@with_groups
def forecast(
    data: flags.DataOrFits,
    fitting: flags.Fitting,
    forecasting: flags.Forecasting,
    hub: flags.Hub,
    exceed: flags.Exceed = None,
    seed: flags.Seed = None,
    json: flags.Json = False,
) -> None:
    """Forecast the next periods and the tail of their total, from a model or a mixture."""
    from senbd_bayes.cli import analysis

    analysis.forecast(data, fitting, forecasting, hub, exceed or [], seed, json)


@app.command()
@with_groups
def report(
    data: flags.DataOrFits,
    fitting: flags.Fitting,
    ranking: flags.Ranking,
    forecasting: flags.Forecasting,
    output: flags.Output,
    title: flags.Title = None,
    seed: flags.Seed = None,
    json: flags.Json = False,
) -> None:
    """Write the whole analysis as one HTML page, and print its findings."""
    from senbd_bayes.cli import analysis

    analysis.report(data, fitting, ranking, forecasting, output, title, seed, json)


@app.command()
@with_groups
def simulate(
    simulation: flags.Simulation,
    periods: flags.Periods = 100,
    paths: flags.Paths = 1,
    output: flags.OptionalOutput = None,
    seed: flags.Seed = None,
    json: flags.Json = False,
) -> None:
    """Simulate counts with known parameters, as CSV."""
    from senbd_bayes.cli.output import check_output, note, print_json, write_file
    from senbd_bayes.core.arguments import integer_seed
    from senbd_bayes.data.storage import replace_file
    from senbd_bayes.processes.discrete import DiscreteProcess

    process = DiscreteProcess(**simulation.given())
    seed = integer_seed(seed)
    if output:
        output = check_output(output)
    table = process.simulate(periods, paths, seed).to_pandas().T
    table.columns = ["counts"] if paths == 1 else [f"path_{path}" for path in table.columns]
    note(f"Simulated {process} with seed {seed}")
    if output:
        write_file(output, lambda path: replace_file(path, table.to_csv))
    if json:
        print_json({"seed": seed, "nu": process.nu, "paths": table.to_dict("list")})
    elif not output:
        table.to_csv(sys.stdout, lineterminator="\n")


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
    from senbd_bayes.cli.batch import run_batch

    run_batch(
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
