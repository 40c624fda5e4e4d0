"""The package's exceptions and warnings."""


class DataError(ValueError):
    """The data cannot be used as it is; the message names the place and the remedy."""


class ExplosionError(OverflowError, ValueError):
    """A simulation grew past its stated limit, as one with ``nu >= 1`` does in time."""


class DataWarning(UserWarning):
    """Something about the data that the user should know, such as missing counts."""


class ReliabilityWarning(UserWarning):
    """A result is doubtful: divergences, chains that disagree, or paths that exploded."""
