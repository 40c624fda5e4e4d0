"""The package's errors and warnings, and the messages that they carry.

Every error, warning and note holds a `Message`: a code, the facts, and a remedy. A message is also
a string, in Python's wording, so that users can print it. Our own code never reads that string: it
looks at the code and the facts, and the command asks for `for_command`.
"""

import json
import os
import shlex
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Number
from typing import Self


class DataError(ValueError):
    """The data cannot be used as it is; the message names the place and the remedy."""


class ExplosionError(OverflowError, ValueError):
    """A simulation grew past its stated limit, as one with ``nu >= 1`` does in time."""


class DataWarning(UserWarning):
    """Something about the data that the user should know, such as missing counts."""


class ReliabilityWarning(UserWarning):
    """A result is doubtful: divergences, chains that disagree, or paths that exploded."""


class Phrase(str):
    """Words that differ between Python and the command, such as an argument and its flag.

    The string itself is Python's wording. Adding to it, or putting it in an f-string, leaves that
    wording alone; `phrase`, `joined` and `Message` keep both.
    """

    for_command: str

    def __new__(cls, for_python: str, for_command: str) -> Self:
        """Hold both wordings."""
        words = super().__new__(cls, for_python)
        words.for_command = for_command
        return words

    def __reduce__(self) -> tuple[object, ...]:
        return str.__new__, (type(self), str(self)), vars(self)


class Message(Phrase):
    """What went wrong or is doubtful, as data.

    Parameters
    ----------
    code : str
        Names the kind of problem, such as ``"negative_count"``.
    problem, remedy : str
        Templates for ``str.format``. Users' text is always a fact, and never part of a template.
    **facts
        The values that the templates name, and any others that a reader of the code may need.

    Examples
    --------
    >>> message = Message(
    ...     "impossible_count", "The count at {period} is impossible.", "Give {fix}.",
    ...     period="2004", fix=argument("presample", 3),
    ... )
    >>> print(message)
    The count at 2004 is impossible. Give presample=3.
    >>> print(message.for_command)
    The count at 2004 is impossible. Give --presample 3.
    """

    code: str
    problem: Phrase
    remedy: Phrase
    facts: dict[str, object]

    def __new__(cls, code: str, problem: str, remedy: str = "", /, **facts: object) -> Self:
        """Fill in the templates."""
        parts = phrase(problem, **facts), phrase(remedy, **facts)
        whole = joined(" ", [part for part in parts if part])
        message = super().__new__(cls, whole, whole.for_command)
        message.code = code
        message.problem, message.remedy = parts
        message.facts = {name: _portable(fact) for name, fact in facts.items()}
        return message


def _portable(fact: object) -> object:
    """Return a fact in a form that a worker process can send back, and that holds no large data."""
    if isinstance(fact, list | tuple):
        return [_portable(item) for item in fact]
    return fact if fact is None or isinstance(fact, str | Number) else str(fact)


def phrase(template: str, /, **facts: object) -> Phrase:
    """Fill in a template in both wordings."""
    as_flags = {
        name: fact.for_command if isinstance(fact, Phrase) else fact for name, fact in facts.items()
    }
    return Phrase(template.format(**facts), template.format(**as_flags))


def joined(separator: str, parts: Iterable[str]) -> Phrase:
    """Join strings, phrases or messages in both wordings."""
    parts = list(parts)
    return Phrase(separator.join(parts), separator.join(map(for_command, parts)))


def text_of(problem: BaseException) -> str:
    """Return what an error or a warning says: its `Message`, or plain text if it is a library's."""
    if len(problem.args) == 1 and isinstance(problem.args[0], Phrase):
        return problem.args[0]
    return str(problem)


def for_command(text: str) -> str:
    """Return the command's wording of a message or a phrase; plain text has only one."""
    return text.for_command if isinstance(text, Phrase) else text


def argument(name: str, value: object, flag: str | None = None) -> Phrase:
    """Write an argument so that it can be pasted: ``presample=3``, or ``--presample 3``."""
    flag = flag or name.replace("_", "-")
    if isinstance(value, bool):
        return Phrase(f"{name}={value}", f"--{flag}" if value else f"--no-{flag}")
    if isinstance(value, Mapping):
        words = [f"{key}={item}" for key, items in value.items() for item in _as_list(items)]
    else:
        words = [str(item) for item in _as_list(value)]
    flags = " ".join(f"--{flag} {shlex.quote(word)}" for word in words)
    return Phrase(f"{name}={json.dumps(value, ensure_ascii=False)}", flags)


def argument_and_flag(name: str, value: object, flag: str | None = None) -> Phrase:
    """Like `argument`, but Python's wording shows both: ``series="ward" (--series ward)``."""
    words = argument(name, value, flag)
    return Phrase(f"{words} ({words.for_command})", words.for_command)


def name_and_flag(name: str) -> Phrase:
    """Name an argument without a value: ``start= (--start)``, or ``--start``."""
    flag = "--" + name.removesuffix("=").replace("_", "-")
    return Phrase(f"{name} ({flag})", flag)


def _as_list(value: object) -> list[object]:
    return list(value) if isinstance(value, list | tuple) else [value]


def listing(names: Sequence[str], most: int = 12) -> str:
    """Quote the first few names for a message."""
    quoted = ", ".join(repr(name[:60]) for name in names[:most])
    return f"{quoted} and {len(names) - most:,} more" if len(names) > most else quoted


def check_choice(name: str, value: object, *choices: object) -> None:
    """Refuse a value of an argument that is not among its choices."""
    if value not in choices:
        *most, last = (json.dumps(c) if isinstance(c, str) else str(c) for c in choices)
        raise ValueError(
            Message(
                "unknown_choice",
                "{name} must be {most} or {last}, not {value!r}.",
                name=name_and_flag(name),
                most=", ".join(most),
                last=last,
                value=value,
            )
        )


_collected: ContextVar[list[Message] | None] = ContextVar("collected", default=None)


def notify(message: Message) -> None:
    """Issue a `DataWarning` that points at the caller's own line."""
    if (notices := _collected.get()) is not None:
        notices.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    warnings.warn(message, DataWarning, skip_file_prefixes=(package,))


@contextmanager
def collect_notices() -> Iterator[list[Message]]:
    """Gather this thread's notices in a list instead; catching warnings is not safe in threads."""
    notices: list[Message] = []
    token = _collected.set(notices)
    try:
        yield notices
    finally:
        _collected.reset(token)
