"""The PyMC model that heads the file of the single series is the one that it builds."""

import textwrap

import numpy as np
import pymc as pm
import pytest

import senbd_bayes as sb
from senbd_bayes.distributions.graphs import PYTHON
from senbd_bayes.models import series


def test_the_model_in_the_docstring_is_senbd(sp_counts):
    model = sb.SENBD(sp_counts)
    code = textwrap.dedent(series.__doc__.split("::\n")[1].split("\n\n")[0])
    level = model.priors["M0"].parameters
    names = {"pm": pm, "np": np, "SelfExciting": sb.SelfExciting, "x": sp_counts}
    names |= {"m": level["mu"], "s": level["sigma"]}
    exec(code, names)
    point = {"M0_log__": 2.9, "nu_log__": -0.3, "decay_logodds__": -1.0, "omega_log__": 3.1}
    written, built = (each.compile_logp(mode=PYTHON) for each in (names["model"], model.pymc_model))
    assert written(point) == pytest.approx(built(point), rel=1e-7)
