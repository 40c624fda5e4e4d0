"""Excitation weighed against baselines that move, on plain arrays.

Each file builds on those before it: `smoother` solves a Gaussian model, `marginal` approximates
the counts by one, `series` chooses the periods to score, `baselines` fits one rival, `features`
searches for its jumps and seasons, and `weighing` compares the rivals.
"""

from senbd_bayes.process.rivals.baselines import Baseline, Season
from senbd_bayes.process.rivals.weighing import REQUIRED_GAIN, Rival, Weighing, weigh_excitation

__all__ = ["REQUIRED_GAIN", "Baseline", "Rival", "Season", "Weighing", "weigh_excitation"]
