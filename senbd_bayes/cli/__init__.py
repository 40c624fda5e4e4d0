"""The `senbd` command.

`commands` and `options` declare it. `inputs` reads the data, `study` builds the models, and
`analysis` and `batch` do the work. `results` lays out what they find, and `output` prints it.
"""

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
    from senbd_bayes.cli import output
    from senbd_bayes.cli.commands import app
    from senbd_bayes.errors import Message, text_of

    with warnings.catch_warnings():
        output.prepare()
        try:
            app(arguments, prog_name="senbd")
        except SystemExit as stop:
            sys.stdout.flush()
            return int(stop.code or 0)
        except BrokenPipeError:
            raise
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            reason = error.strerror or text_of(error)
            problem = Message("command_os_error", "{place}{reason}.", place=place, reason=reason)
            output.complain("Error", problem)
        except MemoryError:
            problem = Message(
                "command_out_of_memory", "Out of memory.", "Ask for fewer draws, periods or paths."
            )
            output.complain("Error", problem)
        except ValueError as error:
            output.complain("Error", text_of(error))
    return 2
