"""Count families: the distribution of one period's count, given its mean.

`family.py` says what a family is. Each other file holds one, and `poisson.py` is the shortest.
"""

from senbd_bayes.core.families.beta_binomial import BETA_BINOMIAL
from senbd_bayes.core.families.family import FAMILIES, Family
from senbd_bayes.core.families.negative_binomial import FIXED_SHAPE, MOVING_SHAPE
from senbd_bayes.core.families.poisson import POISSON

__all__ = ["BETA_BINOMIAL", "FAMILIES", "FIXED_SHAPE", "MOVING_SHAPE", "POISSON", "Family"]
