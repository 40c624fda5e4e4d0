"""SE-NBD in continuous time: a Hawkes process whose events come in clusters."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from senbd_bayes.aliases import Seed
from senbd_bayes.core.arguments import check_array, check_count, check_number
from senbd_bayes.core.events import cluster_rate, simulate_clusters, sum_over_events
from senbd_bayes.core.kernels import ExponentialSum
from senbd_bayes.errors import DataError, Message


@dataclass(frozen=True, kw_only=True)
class ContinuousProcess:
    r"""Continuous-time SE-NBD with known parameters; the Hawkes process when ``omega = 0``.

    Events arrive with intensity :math:`\theta_0 + z(t)`, in clusters that share one instant.
    Clusters come at rate :math:`(\theta_0 + z) \ln(1 + \omega) / \omega`, and their sizes
    :math:`k_i` are independent and logarithmic:

    .. math::
        P(k) = \frac{1}{k \ln(1 + \omega)} \left(\frac{\omega}{1 + \omega}\right)^k, \qquad
        z(t) = \frac{\nu}{\tau} \sum_{t_i < t} k_i \, e^{-(t - t_i)/\tau}.

    It is the limit of `DiscreteProcess` with ``M0 = theta0 * dt``, ``decay = exp(-dt / tau)``
    and the same ``nu`` and ``omega``, as the period ``dt`` shrinks.

    Parameters
    ----------
    theta0 : float
        Baseline intensity, in events per unit of time. Positive.
    nu : float
        Branching ratio: the events that one event causes directly. Steady below 1.
    tau : float
        Time constant with which excitation fades. Positive.
    omega : float, default 0
        Overdispersion, at most 1e12. The mean cluster size is ``omega / log(1 + omega)``.

    Examples
    --------
    >>> process = ContinuousProcess(theta0=1, nu=0.75, tau=1, omega=3)
    >>> process.mean, process.exponent, process.cutoff
    (4.0, 0.5, 8.0)
    """

    theta0: float
    nu: float
    tau: float
    omega: float = 0.0

    def __post_init__(self) -> None:
        for name in ("theta0", "nu", "tau", "omega"):
            value = check_number(name, getattr(self, name), positive=name in ("theta0", "tau"))
            object.__setattr__(self, name, value)
        if self.omega > 1e12:
            raise ValueError(
                Message(
                    "clusters_too_large",
                    "omega must be at most 1e12, got {omega:g}: larger clusters cannot be drawn "
                    "accurately.",
                    "Count events in larger units.",
                    omega=self.omega,
                )
            )

    @property
    def is_steady(self) -> bool:
        """Whether ``nu < 1``, so that the process settles to a steady state."""
        return self.nu < 1

    @property
    def mean(self) -> float:
        r"""Steady events per unit of time, :math:`\theta_0 / (1 - \nu)`; inf if unsteady."""
        return self.theta0 / (1 - self.nu) if self.is_steady else math.inf

    @property
    def excess_mean(self) -> float:
        r"""Steady mean of z, :math:`\nu \theta_0 / (1 - \nu)`; inf if unsteady."""
        return self.nu * self.mean

    @property
    def excess_variance(self) -> float:
        r"""Steady variance of z, and so of the intensity; inf if unsteady.

        .. math:: \frac{\nu^2 (1 + \omega) \theta_0}{2 \tau (1 - \nu)^2}
        """
        return self.nu * self.excess_mean * self.cutoff

    @property
    def exponent(self) -> float:
        r"""Exponent of `critical_density`, :math:`1 - 2 \theta_0 \tau / (1 + \omega)`."""
        return 1 - self._critical_shape

    @property
    def cutoff(self) -> float:
        r"""The z at which the power law ends; inf if unsteady.

        .. math:: \frac{1 + \omega}{2 \tau (1 - \nu)}
        """
        return (1 + self.omega) / (2 * self.tau * (1 - self.nu)) if self.is_steady else math.inf

    def simulate(
        self,
        duration: float,
        random_seed: Seed = None,
        *,
        max_events: int = 20_000_000,
    ) -> pd.DataFrame:
        """Draw one path exactly, with no time grid, from an empty history at time 0.

        Parameters
        ----------
        duration : float
            The time at which the path ends. With the same seed, a longer path extends a shorter.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same path.
        max_events : int, default 20,000,000
            The most rows to return. A row takes 16 bytes, and twice that while it is drawn.

        Returns
        -------
        pandas.DataFrame
            A row per cluster in order of time, with columns ``time`` and ``size``. Write
            ``events["size"]``, since ``events.size`` is pandas' own attribute.

        Raises
        ------
        ExplosionError
            If the path needs more than ``max_events`` rows, as one with ``nu >= 1`` does in time.
        """
        time, size = simulate_clusters(
            self.theta0,
            self.nu,
            self.tau,
            self.omega,
            check_number("duration", duration, positive=True),
            check_count("max_events", max_events),
            np.random.default_rng(random_seed),
        )
        return pd.DataFrame({"time": time, "size": size}, copy=False)

    def excess_intensity(self, events: pd.DataFrame, times: ArrayLike) -> np.ndarray:
        """Return z, the intensity less ``theta0``, that some events leave at some times.

        Only events strictly before a time count, so at an event's own time this is the value
        just before the jump.

        Parameters
        ----------
        events : pandas.DataFrame
            Numeric columns ``time`` and ``size``, as `simulate` returns. Rows in any order.
        times : array_like
            Where to evaluate z, in any order and shape.

        Returns
        -------
        numpy.ndarray
            z, in the shape of ``times``.
        """
        if not isinstance(events, pd.DataFrame) or not {"time", "size"} <= set(events.columns):
            raise DataError(
                Message(
                    "events_not_table",
                    "events must be a DataFrame with columns 'time' and 'size', as simulate() "
                    "returns.",
                    "For single events use pd.DataFrame({{'time': times, 'size': 1}}).",
                )
            )
        event_times = check_array("events['time']", events["time"])
        sizes = check_array("events['size']", events["size"], nonnegative=True)
        if (event_times[1:] < event_times[:-1]).any():
            by_time = np.argsort(event_times, kind="stable")
            event_times, sizes = event_times[by_time], sizes[by_time]
        wanted = check_array("times", times)
        order = np.argsort(wanted, axis=None, kind="stable")
        excess = np.empty(wanted.size)
        kernel = ExponentialSum.single(self.tau)
        excess[order] = self.nu * sum_over_events(kernel, event_times, sizes, wanted.ravel()[order])
        return excess.reshape(wanted.shape)[()]

    def laplace_transform(self, s: ArrayLike) -> np.ndarray:
        r"""Return :math:`E[e^{-s z}]` in the steady state, exact at any ``nu < 1``.

        .. math::
            \ln E[e^{-s z}] = -\theta_0 \tau \int_0^{s/\tau} \frac{h(x)}{x - h(x)} \, dx, \qquad
            h(x) = \frac{\ln(1 + \omega (1 - e^{-\nu x}))}{\omega}

        Parameters
        ----------
        s : array_like
            Zero or above, in any shape.

        Returns
        -------
        numpy.ndarray
            The transform itself, not its logarithm, in the shape of ``s``.
        """
        self._require_steady("Laplace transform")
        ends = check_array("s", s, nonnegative=True) / self.tau
        # The integrand bends near x = (1 - nu) / (1 + omega) and then falls over many decades.
        # Panels that double in width follow it, and one running sum serves every s.
        bend = (1 - self.nu) / (1 + self.omega)
        doubling = 2.0 ** np.arange(math.log2(bend) - 2, math.log2(ends.max(initial=bend)))
        edges = np.unique(np.concatenate([[0.0], doubling, ends.ravel()]))
        nodes, weights = np.polynomial.legendre.leggauss(12)
        half_widths = np.diff(edges) / 2
        x = edges[:-1, None] + half_widths[:, None] * (1 + nodes)
        x = np.maximum(x, 1e-100)  # The integrand is flat there, and 0 / 0 at 0.
        fade = -np.expm1(-self.nu * x)
        h = fade * cluster_rate(self.omega * fade)
        integrals = np.concatenate([[0.0], np.cumsum(half_widths * ((h / (x - h)) @ weights))])
        return np.exp(-self.theta0 * self.tau * integrals[np.searchsorted(edges, ends)])

    def critical_density(self, z: ArrayLike) -> np.ndarray:
        r"""Return the steady density of z as it is near the critical point ``nu = 1``.

        .. math:: p(z) \propto z^{-\text{exponent}} \, e^{-z / \text{cutoff}}

        This is a gamma density, and is normalised as one. It is an approximation for small
        ``1 - nu`` and for z well above ``(1 + omega) / tau``, the jump of one large cluster.

        Parameters
        ----------
        z : array_like
            Values of the excess intensity, in any shape.

        Returns
        -------
        numpy.ndarray
            The density, in the shape of ``z``; 0 below zero.
        """
        from scipy import stats

        self._require_steady("density")
        return stats.gamma.pdf(check_array("z", z), self._critical_shape, scale=self.cutoff)

    @property
    def _critical_shape(self) -> float:
        return 2 * self.theta0 * self.tau / (1 + self.omega)

    def _require_steady(self, quantity: str) -> None:
        if not self.is_steady:
            raise ValueError(
                Message(
                    "no_steady_state",
                    "With nu = {nu:g} the process has no steady state, and so no steady "
                    "{quantity}.",
                    "Use nu < 1, or simulate() to follow its growth.",
                    nu=self.nu,
                    quantity=quantity,
                )
            )
