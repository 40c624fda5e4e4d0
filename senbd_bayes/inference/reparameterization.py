"""Coordinates of a model's own choosing, in which its posterior is easier than as it is written."""

from collections.abc import Callable
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from senbd_bayes.aliases import ArrayModule, Tensor, TensorLike


@dataclass
class Reparameterization:
    """A change of variables that is being put together. It alters the speed, never the posterior.

    Attributes
    ----------
    values : dict
        It starts with a *working value* for each free variable of the PyMC model, by name, and must
        end with the variable's own. A working value is on the variable's range.
    real, positive : set of str
        The variables with those ranges. Each may be remapped within its range.
    starts : list of dict
        Guesses of the working values.
    xp : module
        ``pytensor.tensor``.
    data : callable
        Turns an array into an input of the graph that is read at run time.
    sampling : bool
        False in a search for the mode. That should differ only in `data`, and so compile nothing.
    log_jacobians, latent_log_jacobians : list
        What `change` has gathered.
    """

    values: dict[str, Tensor]
    real: set[str]
    positive: set[str]
    starts: list[dict[str, TensorLike]]
    xp: ArrayModule
    data: Callable[[ArrayLike], Tensor]
    sampling: bool
    log_jacobians: list[Tensor] = field(default_factory=list)
    latent_log_jacobians: list[Tensor] = field(default_factory=list)

    def change(
        self, values: dict[str, Tensor], log_jacobian: TensorLike = 0.0, latent: bool = False
    ) -> None:
        """Replace some values; the Jacobian is of the new ones in the old, up to a constant.

        That of `latent` variables also counts in a search for the mode, which then comes near the
        mode of the other parameters' marginal posterior.
        """
        self.values |= values
        gathered = self.latent_log_jacobians if latent else self.log_jacobians
        gathered.append(self.xp.sum(log_jacobian))

    def add_in_search(self, term: Tensor) -> None:
        """Add a term to the log density in a search for the mode, and not when sampling."""
        self.change({}, term, latent=True)
        self.change({}, -term)

    def use_level_and_ratios(self, baseline: str, per_unit: dict[str, float]) -> None:
        """Have the sampler move in a mean count, and in the ratio of each part to the baseline.

        The counts fix their mean whatever its parts are, which bends the posterior of those into a
        narrow curved ridge. `per_unit` says what a unit of each other parameter adds to the mean.
        """
        level, ratios = self.values[baseline], {name: self.values[name] for name in per_unit}
        total = sum(ratios.values())
        share = level / (1 + total)
        values = {name: share * ratio / self.data(per_unit[name]) for name, ratio in ratios.items()}
        log_jacobian = len(ratios) * self.xp.log(level) - (len(ratios) + 1) * self.xp.log1p(total)
        self.change(values | {baseline: share}, log_jacobian)
