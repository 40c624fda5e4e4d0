"""The `senbd` command."""

import os
import sys
import warnings
from collections.abc import Sequence

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command.

    Parameters
    ----------
    arguments : sequence of str, optional
        By default those of the process.

    Returns
    -------
    int
        The exit status: 0 on success, 2 for bad input, 130 after Ctrl-C and 1 on a closed pipe.
    """
    try:
        return _run(arguments)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _run(arguments: Sequence[str] | None) -> int:
    from senbd_bayes.cli import terminal
    from senbd_bayes.cli.commands import app

    with warnings.catch_warnings():
        terminal.prepare()
        try:
            app(arguments, prog_name="senbd")
        except SystemExit as stop:
            sys.stdout.flush()
            return int(stop.code or 0)
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            terminal.complain("Error", f"{place}{error.strerror or error}.")
        except MemoryError:
            terminal.complain("Error", "Out of memory. Ask for fewer draws, periods or paths.")
        except ValueError as error:
            terminal.complain("Error", str(error))
    return 2
