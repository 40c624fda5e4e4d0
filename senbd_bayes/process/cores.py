"""How much of the machine there is to use."""

import numpy as np


def available_cores() -> int:
    """Return the number of cores that this process may use, within a container's quota too."""
    from joblib import cpu_count

    return cpu_count()


def keep_freed_memory() -> None:
    """Stop glibc from giving tables back to the system after every gradient, or every fit.

    Faulting them in again would take half of a large panel's time. It keeps blocks up to the
    largest that has been freed, if that is under 32 MB. This one is never touched, so it is free.
    """
    np.empty(30_000_000, np.uint8)
