"""The multi-term Pólya urn, from which SE-NBD and Hawkes arise as limits."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from senbd_bayes.aliases import Seed
from senbd_bayes.core.arguments import check_count, check_number
from senbd_bayes.core.batched import BatchedProcess, ProcessParams
from senbd_bayes.core.families import BETA_BINOMIAL
from senbd_bayes.core.families.beta_binomial import urn_terms
from senbd_bayes.core.kernels import KERNELS
from senbd_bayes.core.simulation import check_size, simulate_paths
from senbd_bayes.data.counts import as_count_values
from senbd_bayes.errors import DataError, Message, ReliabilityWarning
from senbd_bayes.processes.discrete import DiscreteProcess

# Numba's binomial takes log(1 - p), which misplaces a small mean by up to N * 1e-16.
_MAX_DRAWS = 10**12
_AVOID_FILLING = "To avoid that, lower omega_tilde, or raise n0 and N together."


@dataclass(frozen=True, kw_only=True)
class UrnProcess:
    r"""The multi-term Pólya urn, with correlation within terms and between them.

    Term t starts with `n0` balls, :math:`\theta_t` of them red, and draws `N` times. Each ball
    goes back with `omega` more of its colour. The count :math:`x_t` of red draws is then
    beta-binomial (binomial when ``omega = 0``), and adds red to later terms:

    .. math::
        x_t \sim \text{BetaBinomial}
        \left(N, \frac{\theta_t}{\omega}, \frac{n_0 - \theta_t}{\omega}\right), \qquad
        \theta_t = \min\Big(n_0,\ \theta_0 + \tilde\omega \sum_{s < t} x_s \, d(t - 1 - s)\Big)

    When :math:`\theta_t` reaches `n0` the urn is full: every ball is red and :math:`x_t = N`.

    Parameters
    ----------
    theta0 : float
        Red balls in a term with no history; above 0 and below `n0`.
    n0 : float
        Balls at the start of every term.
    N : int
        Draws in a term, at most 1e12.
    omega : float, default 0
        Balls added after each draw. Two draws of a term have correlation ``omega / (n0 + omega)``.
    omega_tilde : float, default 0
        Red balls that each red draw adds to the next term, in place of white ones.
    beta : float, optional
        The exponential kernel ``d(j) = exp(-beta j)``.
    gamma : float, optional
        The power-law kernel ``d(j) = (1 + j) ** -gamma`` instead; above 1. With neither kernel,
        only the last term is remembered.

    Examples
    --------
    >>> UrnProcess(theta0=5, n0=1000, N=2000, omega=2, omega_tilde=0.3).limit()
    DiscreteProcess(M0=10, nu=0.6, decay=0, omega=4)
    """

    theta0: float
    n0: float
    N: int
    omega: float = 0.0
    omega_tilde: float = 0.0
    beta: float | None = None
    gamma: float | None = None

    def __post_init__(self) -> None:
        for name in ("theta0", "n0", "N", "omega", "omega_tilde"):
            value = check_number(name, getattr(self, name), positive=name in ("theta0", "n0", "N"))
            object.__setattr__(self, name, value)
        if self.N % 1 or self.N > _MAX_DRAWS:
            raise ValueError(
                Message(
                    "urn_draws_out_of_range",
                    "N must be a whole number of draws, at most {limit:g}, not {N}.",
                    "For a larger urn use its limit, a DiscreteProcess.",
                    limit=_MAX_DRAWS,
                    N=self.N,
                )
            )
        object.__setattr__(self, "N", int(self.N))
        if self.theta0 >= self.n0:
            raise ValueError(
                Message(
                    "urn_all_red",
                    "theta0 = {theta0:g} red balls leave no white ones among n0 = {n0:g}.",
                    "Choose theta0 below n0.",
                    theta0=self.theta0,
                    n0=self.n0,
                )
            )
        if self.beta is not None and self.gamma is not None:
            raise ValueError(
                Message(
                    "urn_two_kernels",
                    "Give one kernel: beta for the exponential, or gamma for the power law.",
                )
            )
        self.limit()  # Checks beta and gamma.

    def limit(self) -> DiscreteProcess:
        """Return the process that the urn becomes as `N` and `n0` grow in proportion.

        Returns
        -------
        DiscreteProcess
            With ``M0 = theta0 N / n0``, ``K0 = theta0 / omega``, ``L0 = theta0 / omega_tilde`` and
            the same kernel: Hawkes if ``omega = 0``, NBD if ``omega_tilde = 0``, else SE-NBD. Its
            `omega` is the urn's times ``N / n0``.
        """
        return DiscreteProcess(
            M0=self.theta0 * self.N / self.n0,
            K0=self.theta0 / self.omega if self.omega else math.inf,
            L0=self.theta0 / self.omega_tilde if self.omega_tilde else math.inf,
            beta=self.beta,
            gamma=self.gamma,
        )

    def simulate(self, periods: int, paths: int = 1, random_seed: Seed = None) -> xr.DataArray:
        """Simulate paths that start from an empty history, at a cost that does not grow with `N`.

        Parameters
        ----------
        periods : int
            The number of terms in each path.
        paths : int, default 1
            The number of independent paths.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same paths.

        Returns
        -------
        xarray.DataArray
            Counts of red draws on (path, time), with time counted from 0.

        Warns
        -----
        ReliabilityWarning
            If the urn fills with red. The paths go on, with a count of `N` while it is full.
        """
        check_size(check_count("paths", paths), check_count("periods", periods))
        process, rng = self._batched(periods), np.random.default_rng(random_seed)
        states, unknown = process.initial_states(paths, 1), np.full((1, periods), np.nan)
        drawn = simulate_paths(process, states, unknown, rng, keep_means=True)
        counts, full = drawn.counts[:, 0].astype(np.int64), drawn.means[:, 0] == self.N
        if full.any():
            warnings.warn(
                Message(
                    "simulated_urn_filled",
                    "The urn filled with red in {filled} of {paths} paths, first at time {first}. "
                    "While it is full every count is N = {N}, and limit() (nu = {nu:.3g}) does not "
                    "describe it.",
                    _AVOID_FILLING,
                    filled=np.count_nonzero(full.any(axis=1)),
                    paths=paths,
                    first=full.any(axis=0).argmax(),
                    N=self.N,
                    nu=self.limit().nu,
                ),
                ReliabilityWarning,
                stacklevel=2,
            )
        return xr.DataArray(
            counts, coords={"path": np.arange(paths), "time": np.arange(periods)}, name="counts"
        )

    def log_likelihood(self, counts: ArrayLike) -> np.ndarray:
        """Return the exact ``log P(x_t | past)`` of each term.

        Parameters
        ----------
        counts : array_like
            One series of counts, none above `N`. As in the models, a missing count is not scored
            and feeds later terms with its mean.

        Returns
        -------
        numpy.ndarray
            A value for each count that is not missing; their sum is the log-likelihood.

        Warns
        -----
        ReliabilityWarning
            If the counts fill the urn with red. A full term scores 0 if its count is `N`, and
            minus infinity otherwise.
        """
        drawn = as_count_values(counts)
        too_large = np.flatnonzero(drawn > self.N)
        if too_large.size:
            raise DataError(
                Message(
                    "count_above_urn_draws",
                    "The count {count:.0f} at position {position} exceeds the N = {N} draws of a "
                    "term.",
                    "Use an urn with N of at least {largest:.0f}.",
                    count=drawn[too_large[0]],
                    position=too_large[0],
                    N=self.N,
                    largest=np.nanmax(drawn),
                )
            )
        process = self._batched(drawn.size)
        means = process.means(process.initial_states(1, 1), drawn[None])
        full = means[0, 0] == self.N
        if full.any():
            warnings.warn(
                Message(
                    "counts_fill_urn",
                    "These counts fill the urn with red, first at position {first}. While it is "
                    "full any count but N = {N} has log-likelihood -inf.",
                    _AVOID_FILLING,
                    first=full.argmax(),
                    N=self.N,
                ),
                ReliabilityWarning,
                stacklevel=2,
            )
        red, scored = means[0, 0] / self.N * self.n0, ~np.isnan(drawn)
        mixed, terms = scored & ~full, np.where(drawn == self.N, 0.0, -np.inf)
        terms[mixed] = urn_terms(drawn[mixed], red[mixed], self.n0, float(self.N), self.omega)
        return terms[scored]

    def _batched(self, periods: int) -> BatchedProcess:
        limit = self.limit()
        kernel = KERNELS[limit.kernel]
        rho = self.omega / (self.n0 + self.omega)
        shape = getattr(limit, kernel.parameter)
        params = ProcessParams(self.theta0 / self.n0, limit.nu, shape, rho, pool=self.N)
        return BatchedProcess.of(BETA_BINOMIAL, kernel, params, periods)
