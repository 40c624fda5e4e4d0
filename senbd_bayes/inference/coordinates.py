"""Coordinates of a model's own choosing, in which its posterior is easier than as it is written."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Coordinates:
    """A change of variables that is being put together. It alters the speed, never the posterior.

    `values` starts with a working value for each free variable of the PyMC model, by name, and
    must end with the variable's own. A working value is on the variable's range, so only those in
    `real` and `positive` may be remapped, and each within that range. `starts` are guesses of the
    working values. `xp` is ``pytensor.tensor``, and `data` turns an array into one of its inputs.
    `sampling` is false in a search, which should differ only in such inputs and so compile nothing.
    """

    values: dict[str, Any]
    real: set[str]
    positive: set[str]
    starts: list[dict[str, Any]]
    xp: Any
    data: Callable[[Any], Any]
    sampling: bool
    log_jacobians: list[Any] = field(default_factory=list)
    log_volumes: list[Any] = field(default_factory=list)

    def change(self, values: dict[str, Any], log_jacobian: Any = 0.0, latent: bool = False) -> None:
        """Replace some values; the Jacobian is of the new ones in the old, up to a constant.

        That of `latent` variables also counts in a search for the mode, which then comes near that
        of the other parameters' marginal posterior.
        """
        self.values |= values
        (self.log_volumes if latent else self.log_jacobians).append(self.xp.sum(log_jacobian))

    def use_level_and_ratios(self, baseline: str, per_unit: dict[str, float]) -> None:
        """Move in a mean count, and in the ratio of each part of it to the baseline.

        The counts fix their mean whatever its parts are, which bends the posterior of those into a
        narrow curved ridge. `per_unit` says what a unit of each other parameter adds to the mean.
        """
        level, ratios = self.values[baseline], {name: self.values[name] for name in per_unit}
        total = sum(ratios.values())
        share = level / (1 + total)
        values = {name: share * ratio / self.data(per_unit[name]) for name, ratio in ratios.items()}
        log_jacobian = len(ratios) * self.xp.log(level) - (len(ratios) + 1) * self.xp.log1p(total)
        self.change(values | {baseline: share}, log_jacobian)
