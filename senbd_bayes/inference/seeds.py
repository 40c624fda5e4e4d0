"""Seeds that can be recorded, and split among the parts of a job."""

import numpy as np

from senbd_bayes.process.arguments import check_count

type Seed = int | np.random.Generator | None


def integer_seed(random_seed: Seed) -> int:
    """Return a seed that can be recorded, drawing one if none is given."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    if check_count("random_seed", random_seed, minimum=0) >= 2**63:
        raise ValueError(f"random_seed must be below 2**63, not {random_seed}.")
    return int(random_seed)


def child_seed(seed: int, key: int) -> int:
    """Return a seed for one part of a job, which does not depend on the other parts."""
    return int(np.random.SeedSequence([seed, key]).generate_state(1)[0])
