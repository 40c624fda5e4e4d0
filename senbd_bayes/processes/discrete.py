"""The discrete SE-NBD, Hawkes and NBD processes with known parameters."""

import numpy as np
import xarray as xr

from senbd_bayes.aliases import Seed
from senbd_bayes.core.arguments import check_count
from senbd_bayes.core.batched import BatchedProcess, ProcessParams
from senbd_bayes.core.families import MOVING_SHAPE
from senbd_bayes.core.kernels import KERNELS
from senbd_bayes.core.parameters import alternatives, check_names, check_value, to_natural
from senbd_bayes.core.simulation import EXPLOSION_LIMIT, check_size, simulate_paths
from senbd_bayes.core.steady_state import power_law_autocovariance
from senbd_bayes.errors import ExplosionError, Message


class DiscreteProcess:
    """A self-exciting count process with known parameters.

    Given the past, a period's count is negative binomial with variance ``(1 + omega) M_t`` and
    mean ``M_t = M0 + (nu / W) * sum over s < t of x_s d(t - 1 - s)``, where W is the sum of the
    kernel d. Leave out `omega` (or `K0`) for Hawkes, and `nu` (or `L0`) for NBD.

    Parameters
    ----------
    M0 : float
        The mean of a period with no history.
    nu : float, default 0
        The branching ratio: events caused directly by each event.
    decay : float, default 0
        The exponential kernel ``d(j) = decay ** j``.
    gamma : float, optional
        The power-law kernel ``d(j) = (1 + j) ** -gamma`` instead; above 1.
    omega : float, default 0
        The overdispersion.
    K0, L0, beta : float, optional
        The paper's parameters, ``K0 = M0 / omega``, ``L0 = W M0 / nu`` and
        ``beta = -log(decay)``. They cannot be mixed with `omega`, `nu` and `decay`.

    Attributes
    ----------
    M0, nu, omega, K0, L0 : float
    decay, beta, gamma : float or None
        None for the kernel that is not in use.
    kernel : {"exponential", "power"}
    """

    def __init__(
        self,
        *,
        M0: float,
        nu: float | None = None,
        decay: float | None = None,
        gamma: float | None = None,
        omega: float | None = None,
        K0: float | None = None,
        L0: float | None = None,
        beta: float | None = None,
    ) -> None:
        arguments = {"M0": M0, "nu": nu, "decay": decay, "gamma": gamma, "omega": omega}
        arguments |= {"K0": K0, "L0": L0, "beta": beta}
        given = {name: value for name, value in arguments.items() if value is not None}
        check_names(given, arguments, "DiscreteProcess")
        if gamma is not None and (decay is not None or beta is not None):
            raise ValueError(
                Message(
                    "process_two_kernels",
                    "Give one kernel: gamma for the power law, or else decay or beta.",
                )
            )
        arrays = [name for name, value in given.items() if np.ndim(value)]
        if arrays:
            raise ValueError(
                Message("process_given_array", "{name} must be a single number.", name=arrays[0])
            )
        self.kernel = "exponential" if gamma is None else "power"
        defaults = {"nu": 0.0, "omega": 0.0} | ({"decay": 0.0} if gamma is None else {})
        natural = to_natural(defaults | {name: check_value(name, given[name]) for name in given})
        values = {name: float(value) for name, value in (natural | alternatives(natural)).items()}
        self.M0, self.nu, self.omega = values["M0"], values["nu"], values["omega"]
        self.K0, self.L0 = values["K0"], values["L0"]
        self.decay, self.gamma = values.get("decay"), values.get("gamma")
        self.beta = values.get("beta") if beta is None else float(beta)
        self._kernel = KERNELS[self.kernel]
        self._shape = values[self._kernel.parameter]

    def __repr__(self) -> str:
        return (
            f"DiscreteProcess(M0={self.M0:g}, nu={self.nu:g}, "
            f"{self._kernel.parameter}={self._shape:g}, omega={self.omega:g})"
        )

    @property
    def is_steady(self) -> bool:
        """Whether ``nu < 1``, so that the process has a steady state."""
        return self.nu < 1

    @property
    def mean(self) -> float:
        """The steady mean ``M0 / (1 - nu)``; infinite if the process is not steady."""
        return self.M0 / (1 - self.nu) if self.is_steady else np.inf

    @property
    def variance(self) -> float:
        """The steady variance; infinite if the process is not steady."""
        if not self.is_steady:
            return np.inf
        return float((1 + self.omega) * self.mean * self._autocovariance(0)[0])

    def acf(self, lags: int) -> np.ndarray:
        """Return the steady autocorrelation.

        Parameters
        ----------
        lags : int
            The last lag.

        Returns
        -------
        numpy.ndarray
            The autocorrelation at lags 0 to `lags`.
        """
        if not self.is_steady:
            raise ValueError(
                Message(
                    "no_steady_autocorrelation",
                    "With nu = {nu:g} there is no steady state, and so no autocorrelation.",
                    "It needs nu < 1.",
                    nu=self.nu,
                )
            )
        autocovariance = self._autocovariance(check_count("lags", lags, minimum=0))
        return autocovariance / autocovariance[0]

    def _autocovariance(self, lags: int) -> np.ndarray:
        """Return the autocovariance in units of the mean one-step variance."""
        if self.kernel == "power":
            return power_law_autocovariance(self.nu, self._shape, lags)
        a = self.nu * (1 - self._shape)
        c = a + self._shape
        later = a * (1 - self._shape * c) * c ** np.arange(lags)
        return np.append(1 - c**2 + a**2, later) / (1 - c**2)

    def simulate(self, periods: int, paths: int = 1, random_seed: Seed = None) -> xr.DataArray:
        """Simulate paths that start from an empty history.

        Parameters
        ----------
        periods : int
            The length of each path.
        paths : int, default 1
            The number of independent paths.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same paths.

        Returns
        -------
        xarray.DataArray
            Counts on (path, time), with time counted from 0.

        Raises
        ------
        ExplosionError
            If a count or its mean reaches 1e15, as happens in time when ``nu > 1``.
        """
        check_size(check_count("paths", paths), check_count("periods", periods))
        params = ProcessParams(self.M0, self.nu, self._shape, self.omega)
        process = BatchedProcess.of(MOVING_SHAPE, self._kernel, params, periods)
        unknown, rng = np.full((1, periods), np.nan), np.random.default_rng(random_seed)
        simulated = simulate_paths(process, process.initial_states(paths, 1), unknown, rng)
        if simulated.exploded.any():
            raise ExplosionError(
                Message(
                    "process_exploded",
                    "The process exploded: with nu = {nu:g} a path reached the limit of "
                    "{limit:g} events a period after {periods} periods.",
                    "Simulate fewer periods than that, or lower nu.",
                    nu=self.nu,
                    limit=EXPLOSION_LIMIT,
                    periods=simulated.survived.min(),
                )
            )
        return xr.DataArray(
            simulated.counts[:, 0].astype(np.int64),
            coords={"path": np.arange(paths), "time": np.arange(periods)},
            name="counts",
        )
