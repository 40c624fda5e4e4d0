"""Writing a forecast as a file for a hub."""

import csv
import re
from pathlib import Path

from senbd_bayes.cli import files
from senbd_bayes.cli.options import Hub
from senbd_bayes.data.storage import replace_file
from senbd_bayes.data.time_index import future_index
from senbd_bayes.evaluation.forecast_result import Forecast, last_days
from senbd_bayes.fits.spec import CountSpec, ModelSpec


def check_hub(hub: Hub, inputs: list[Path | None], spec: ModelSpec) -> Path | None:
    """Return the file to write, if one was asked for and the model's periods have dates."""
    if hub.hub is None:
        hub.refuse("without --hub")
        return None
    if not hub.target:
        raise ValueError("--hub needs --target, the hub's name for what is counted.")
    if isinstance(spec, CountSpec):
        periods = spec.data.index
        last_days(periods, future_index(periods, 1))
    return files.check_output(hub.hub, inputs)


def write_hub(ahead: Forecast, hub: Hub, path: Path) -> None:
    """Write the quantiles, with text in quotes so that a code such as 01 is not a number."""
    table = ahead.to_hub(str(hub.target), hub.reference_date)
    for column in ("location", "target"):
        # No hub has such a name, and a spreadsheet would run it as a formula.
        table[column] = [re.sub(r"^(?=\s*[=+\-@])", "'", name) for name in table[column]]

    def write(file: Path) -> None:
        table.to_csv(file, index=False, quoting=csv.QUOTE_NONNUMERIC)

    files.write(path, lambda path: replace_file(path, write))
