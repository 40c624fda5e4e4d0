"""A model's equation and priors in words."""

from senbd_bayes.data.time_index import format_period
from senbd_bayes.models.priors import describe
from senbd_bayes.models.specification import Specification
from senbd_bayes.process.parameters import domain


def data_line(spec: Specification) -> str:
    """Say which counts the model describes."""
    index, names = spec.counts.index, spec.counts.columns
    what = f"{len(names)} series" if spec.several else str(names[0])
    parts = [f"{len(index):,} periods from {format_period(index[0])} to {format_period(index[-1])}"]
    if missing := int(spec.counts.isna().to_numpy().sum()):
        parts.append(f"{missing:,} missing")
    if spec.presample:
        parts.append(f"the first {spec.presample} not scored")
    return f"{what}: {', '.join(parts)}"


def equation_lines(spec: Specification) -> list[str]:
    """Write the model's equations."""
    baseline = spec.baseline
    level = spec.public_name("M0") + " (exposure_t / mean exposure)" * (spec.exposure is not None)
    if baseline.names:
        level += " exp(coef · terms_t)"
    lines = [f"x_t ~ {spec.family.formula}", f"M_t = {level}"]
    if kernel := spec.kernel:
        if spec.several:
            lines[1] += " + sum over sources k, s < t of (branching[·, k] / W) x_ks d(t-1-s)"
        else:
            lines[1] += " + (nu / W) sum over s < t of x_s d(t-1-s)"
        lines.append(f"d(j) = {kernel.formula}, W = {kernel.total_weight}")
    if baseline.names:
        centred = " (covariates less their means)" * baseline.centred
        season = "".join(f"; season of {length:g} periods" for length in baseline.seasons)
        lines.append(f"terms: {', '.join(baseline.names)}{centred}{season}")
    return lines


def prior_lines(spec: Specification) -> list[str]:
    """Write each parameter's prior or fixed value."""
    lines = []
    for parameter in spec.parameters:
        name = spec.public_name(parameter.name)
        if parameter.fixed is not None:
            lines.append(f"{name} = {describe(parameter.fixed)} (fixed)")
            continue
        line = f"{name} ~ {describe(parameter.prior)}"
        if parameter.is_truncated:
            line += ", truncated to ({:g}, {:g})".format(*domain(parameter.name))
        if ruled_out := int((~parameter.allowed).sum()):
            line += f", with {ruled_out} ruled out by edges"
        lines.append(line)
    return lines
