"""The summaries of log-likelihoods that WAIC and LOO start from."""

import numpy as np
import pytest
from scipy.special import logsumexp

from senbd_bayes.core import threads
from senbd_bayes.evaluation.criteria import term_moments


def test_the_moments_are_scipys_with_the_same_digits_on_any_cores(monkeypatch):
    terms = -700 + np.geomspace(1e-6, 300, 601) * np.random.default_rng(1).normal(size=(50, 601))
    found = term_moments(terms)
    np.testing.assert_allclose(found.lpd, logsumexp(terms, 0, 1 / 50), rtol=0, atol=1e-11)
    np.testing.assert_allclose(found.variance, terms.var(axis=0, ddof=1), rtol=1e-9)
    np.testing.assert_array_equal(found.spread, np.ptp(terms, axis=0))
    plain = np.where(found.spread < 200, -logsumexp(-terms, 0, 1 / 50), np.nan)
    np.testing.assert_allclose(found.plain_elpd, plain, rtol=0, atol=1e-11)
    monkeypatch.setattr(threads, "_WORTH_THREADS", 0)
    monkeypatch.setattr(threads, "available_cores", lambda: 3)
    np.testing.assert_array_equal(term_moments(terms), found)


def test_an_impossible_draw_has_no_likelihood_and_an_unknown_one_is_not_hidden():
    found = term_moments(np.array([[0.0, 0.0], [-np.inf, np.nan]]))
    assert found.lpd[0] == pytest.approx(np.log(0.5)) and found.spread[0] == np.inf
    assert np.isnan(np.array(found)[:, 1]).all()
