"""The released models' level, which with covariates is stated at their means or at zero."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from senbd_bayes.aliases import Values
from senbd_bayes.core.kernels import KERNELS
from senbd_bayes.core.parameters import to_natural
from senbd_bayes.inference.parameters import Parameter
from senbd_bayes.models.counts import BuiltInCountSpec
from senbd_bayes.models.priors import named_in
from senbd_bayes.precompiled.likelihood import make_table
from senbd_bayes.precompiled.posterior import PrecompiledPosterior, serves

CENTRED_M0 = "M0_at_mean"
# These describe the baseline where every covariate is zero.
AT_ORIGIN = ("M0", "K0", "L0")


@dataclass(frozen=True, eq=False, kw_only=True)
class CentredRecipe(BuiltInCountSpec):
    """A model whose stated M0 is `CENTRED_M0` if it has covariates, unless a prior moves it."""

    @property
    def known_names(self) -> list[str]:
        """The natural names, and that of the centred level."""
        return super().known_names + [CENTRED_M0] * bool(self.baseline.terms.covariate_names)

    def public_name(self, name: str) -> str:
        """Return the name under which users know a stated value."""
        return CENTRED_M0 if name == "M0" and self.baseline.terms.centred else name

    def stated_name(self, name: str) -> str:
        """Undo `public_name`."""
        return "M0" if name == CENTRED_M0 else name

    def _uncentred(self) -> Self:
        terms = replace(self.baseline.terms, centred=False)
        return replace(self, baseline=replace(self.baseline, terms=terms))

    def with_priors(self, priors: Any, title: str) -> Self:
        """Put the level where the user's priors put it."""
        names = named_in(priors)
        if CENTRED_M0 in self.known_names:
            _refuse_both_levels(names)
        spec = self if set(names).isdisjoint(AT_ORIGIN) else self._uncentred()
        return super(CentredRecipe, spec).with_priors(priors, title)

    def stated_from(self, given: Values) -> Values:
        """Move a level that was given at the other place."""
        _refuse_both_levels(list(given))
        terms, sampled = self.baseline.terms, {self.stated_name(k): v for k, v in given.items()}
        if terms.covariate_names:
            effects = (sampled["coef"] * terms.means).sum(axis=-1)
            for name in sampled.keys() & AT_ORIGIN:
                shift = terms.centred - (name == "M0" and CENTRED_M0 in given)
                sampled[name] = sampled[name] * np.exp(shift * effects)
        return sampled

    def natural_values(self, sampled: Mapping[str, Any], xp: Any) -> dict[str, Any]:
        """Return the natural parameters, with the level at both places."""
        values = to_natural(sampled, xp)
        if self.baseline.terms.centred:
            shift = (values["coef"] * self.baseline.terms.centres).sum(axis=-1)
            values |= {CENTRED_M0: values["M0"], "M0": values["M0"] * xp.exp(-shift)}
        return values

    def varying_names(self) -> set[str]:
        """Find them without the shift of the level, which may overflow."""
        if not self.baseline.terms.centred:
            return super().varying_names()
        plain = replace(self._uncentred(), stored=self.saved_priors()["priors"])
        names = plain.varying_names()
        names |= {CENTRED_M0} if "M0" in names else set()
        if "coef" in names:
            trial = plain.derive(plain.trial_values())
            names |= {name for name in AT_ORIGIN if np.all(trial.get(name, np.inf) < np.inf)}
        return names

    def shortcut(self, parameters: list[Parameter], sampling: bool) -> PrecompiledPosterior | None:
        """Return the precompiled density if nothing moves but the baseline's terms."""
        kernel, terms = self.kernel or KERNELS["exponential"], self.baseline.terms
        if self.latents or self.nu_course.moves or not serves(kernel, parameters):
            return None
        exposure = self.calendar.get("exposure", 1.0)
        table = make_table(self.data.fed, self.data.is_scored, exposure, terms.design)
        start = self.past.start if self.past.ongoing and self.kernel else None
        return PrecompiledPosterior(
            self.family, kernel, table, parameters, terms.scales, sampling, start
        )


def _refuse_both_levels(names: list[str]) -> None:
    if CENTRED_M0 in names and (others := [name for name in names if name in AT_ORIGIN]):
        raise ValueError(
            f"{others[0]} is about covariates of zero, and {CENTRED_M0} about their means. "
            f"Use M0, or else {CENTRED_M0} with nu and omega."
        )
