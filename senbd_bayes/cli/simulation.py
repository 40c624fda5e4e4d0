"""The command `simulate`."""

import sys
from pathlib import Path

from senbd_bayes.cli import files, terminal
from senbd_bayes.cli.options import Process
from senbd_bayes.core.arguments import integer_seed
from senbd_bayes.data.storage import replace_file
from senbd_bayes.processes.discrete import DiscreteProcess


def simulate(
    parameters: Process, periods: int, paths: int, output: Path | None, seed: int | None, json: bool
) -> None:
    """Write paths of the discrete process, a column each."""
    process, seed = DiscreteProcess(**parameters.given()), integer_seed(seed)
    output = output and files.check_output(output)
    table = process.simulate(periods, paths, seed).to_pandas().T
    table.columns = ["counts"] if paths == 1 else [f"path_{path}" for path in table.columns]
    terminal.note(f"Simulated {process} with seed {seed}")
    if output:
        files.write(output, lambda path: replace_file(path, table.to_csv))
    if json:
        terminal.print_json({"seed": seed, "nu": process.nu, "paths": table.to_dict("list")})
    elif not output:
        table.to_csv(sys.stdout, lineterminator="\n")
