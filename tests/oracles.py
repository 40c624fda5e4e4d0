"""Slow, obvious versions of the mathematics, written from the formulas with SciPy."""

import numpy as np
from scipy import special, stats

import senbd_bayes as sb
from senbd_bayes.models.spec import with_fixed

# A simulated figure may miss by this many standard errors, and a test statistic by this p-value.
SIGMAS = 4.5
LEVEL = 1e-4


def simulated(periods, seed=1, **parameters):
    return sb.DiscreteProcess(**parameters).simulate(periods, random_seed=seed)[0].to_numpy()


def conditional_means(counts, baseline, branching, decay=None, gamma=None, past=0.0):
    """Sum over the whole past in every period; counts are on (period, series) or (period,)."""
    fed = np.array(counts, dtype=float).reshape(len(counts), -1)
    means = np.broadcast_to(np.transpose(np.atleast_2d(np.transpose(baseline))), fed.shape) * 1.0
    for t in range(len(fed)):
        lags = np.arange(t)[::-1, None]
        if gamma is None:
            shares = (1 - np.atleast_1d(decay)) * np.atleast_1d(decay) ** lags
        else:
            shares = (1.0 + lags) ** -np.atleast_1d(gamma) / special.zeta(gamma)
        means[t] += (shares * (fed[:t] @ np.atleast_2d(branching).T)).sum(axis=0)
        earlier = decay**t if gamma is None else special.zeta(gamma, t + 1) / special.zeta(gamma)
        means[t] += earlier * (np.atleast_2d(branching) @ np.broadcast_to(past, fed.shape[1]))
        fed[t] = np.where(np.isnan(fed[t]), means[t], fed[t])
    return means.reshape(np.shape(counts))


def moving_means(counts, baseline, nu, shares, past=0.0):
    """One series whose nu may move, with `shares` for lags 1, 2, ..."""
    fed, means = np.array(counts, dtype=float), np.zeros(len(counts)) + baseline
    for t, ratio in enumerate(np.broadcast_to(nu, len(fed))):
        means[t] += ratio * sum(w * fed[t - j] for j, w in enumerate(shares[:t], 1))
        means[t] += ratio * past * (1 - sum(shares[:t]))
        fed[t] = means[t] if np.isnan(fed[t]) else fed[t]
    return means


def count_law(means, omega=None, inverse_size=None):
    if inverse_size is not None:
        return stats.nbinom(1 / inverse_size, 1 / (1 + inverse_size * means))
    return stats.poisson(means) if omega is None else stats.nbinom(means / omega, 1 / (1 + omega))


def simulate_network(periods, baseline, branching, decay, omega, seed):
    rng, state = np.random.default_rng(seed), np.zeros(len(branching))
    counts = np.empty((periods, len(branching)))
    for t, level in enumerate(np.broadcast_to(baseline, counts.shape)):
        counts[t] = count_law(level + (1 - decay) * state, omega).rvs(random_state=rng)
        state = decay * state + branching @ counts[t]
    return counts


def fit_with_draws(model, **draws):
    """A fit whose posterior is the given values, in four chains."""
    from senbd_bayes.inference.sampling import Sample
    from senbd_bayes.models.fitting import inference_data

    count = len(next(iter(draws.values())))
    statistics = {"diverging": np.zeros((4, count // 4), dtype=bool)}
    sampled = with_fixed(model.spec, draws, count)
    settings = {"chains": 4, "tune": 500, "random_seed": 1}
    return sb.Fit(model, inference_data(model.spec, Sample(sampled, statistics, settings)))
