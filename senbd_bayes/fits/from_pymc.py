"""Reading an analyst's own PyMC model and its draws."""

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from senbd_bayes.aliases import Values
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.data.counts import CountData, check_values
from senbd_bayes.data.time_index import complete_index, format_period
from senbd_bayes.distributions.counts import CountsRV
from senbd_bayes.distributions.graphs import at_draws, prior_draws
from senbd_bayes.fits.draws import as_rows, log_likelihood_group, with_sample_dims
from senbd_bayes.fits.own import INPUTS, OwnModel, OwnSpec

# A variable with more entries stays in the posterior, but is not listed in tables.
_MOST_LISTED = 30


def read_model(model: Any, idata: Any) -> tuple[OwnModel, xr.DataTree]:
    """See `Fit.from_pymc`."""
    block = _the_block(model)
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise ValueError("idata must have the group posterior, as the result of pm.sample does.")
    groups = {name: node.to_dataset() for name, node in with_sample_dims(idata).children.items()}
    posterior, op = groups["posterior"], block.owner.op
    if absent := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        raise ValueError(
            f"The posterior lacks the model's variable {absent[0]!r}. Give the draws of this "
            "model, sampled without var_names."
        )
    draws = {rv.name: as_rows(posterior[rv.name]) for rv in model.free_RVs}
    drivers, counts, scored = op.tables(model.rvs_to_values[block], *op.dist_params(block.owner))
    first = {name: rows[:1] for name, rows in draws.items()}
    observed = [counts, scored, _tensor(drivers.edges)]
    counts, scored, edges = (rows[0] for rows in at_draws(model, observed, first))
    data = _record(model, block, counts, scored)

    names = [
        name
        for name in ProcessParams._fields
        if name != "edges" and (edges.size or name != "strengths")
    ]
    tensors = [_tensor(getattr(drivers, name), name) for name in names]
    inputs = dict(zip(names, at_draws(model, tensors, draws), strict=True))
    arguments = {"baseline": "M0", "nu": "nu", "dispersion": op.family.parameter, "pool": "at_risk"}
    moving = {key: name for key, name in arguments.items() if inputs[key].shape[-1] > 1}
    # An input that is spread over time without changing needs no future values.
    still = [key for key in moving if not np.ptp(inputs[key], axis=-1).any()]
    moving = {key: name for key, name in moving.items() if key not in still}

    def trimmed(found: Values) -> Values:
        return {key: rows[..., :1] if key in still else rows for key, rows in found.items()}

    time = [dim for dim in model.named_vars_to_dims.get(block.name, ()) if dim != "series"][-1:]
    variables = {
        str(name): list(map(str, array.dims[2:]))
        for name, array in posterior.items()
        if name in model.named_vars
        and name not in ("nu", "nu_t")
        and array[0, 0].size <= _MOST_LISTED
        and {"time", *time}.isdisjoint(array.dims)
    }

    def prior(count: int, rng: np.random.Generator) -> Values:
        rows = prior_draws([*tensors, *(model[name] for name in variables)], count, rng)
        found = trimmed(dict(zip(names, rows, strict=False)))
        return {f"{INPUTS}.{key}": found[key] for key in names} | dict(
            zip(variables, rows[len(names) :], strict=True)
        )

    used = {dim for dims in variables.values() for dim in dims}
    labels = {dim: [str(label) for label in posterior[dim].to_numpy()] for dim in sorted(used)}
    spec = OwnSpec(
        data=data,
        family=op.family,
        kernel=op.kernel,
        counts_name=block.name,
        edges=edges,
        moving=moving,
        free_variables=list(draws),
        variables=variables,
        labels=labels,
        has_past=bool(inputs["past"].any()),
        prior=prior,
    )
    samples = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    groups[INPUTS] = _inputs_group(trimmed(inputs), samples)
    for dim in time:
        for name, group in groups.items():
            if group.sizes.get(dim) == len(data.index) and hasattr(block.tag, "labelled"):
                groups[name] = group.assign_coords({dim: data.index.rename(dim)})
    sampled = spec.sampled(xr.DataTree.from_dict(groups))
    ours = log_likelihood_group(spec, sampled, samples)
    for name, group in (ours | {"observed_data": spec.observed_data()}).items():
        groups[name] = _beside_others(group, groups.get(name), block.name)
    tree = xr.DataTree.from_dict(groups).copy(deep=True)
    tree.attrs = dict(idata.attrs)
    return OwnModel(spec, model), tree


def _the_block(model: Any) -> Any:
    if not hasattr(model, "observed_RVs"):
        raise ValueError(f"from_pymc needs a pymc.Model, not a {type(model).__name__}.")
    blocks = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, CountsRV)]
    if not blocks:
        raise ValueError(
            "The model has no observed SelfExciting. Write the counts as "
            'sb.SelfExciting("counts", M0=..., nu=..., decay=..., observed=counts); nu=0 gives '
            "counts without excitation."
        )
    if len(blocks) > 1:
        raise ValueError(
            f"The model has several SelfExciting: {', '.join(rv.name for rv in blocks)}. Stack "
            "their counts into one, with a row for each series and time last."
        )
    return blocks[0]


def _tensor(value: Any, name: str = "") -> Any:
    tensor = pt.as_tensor(value)
    return (
        pt.atleast_2d(tensor)
        if name in ("baseline", "nu", "dispersion", "pool", "past")
        else tensor
    )


def _record(model: Any, block: Any, counts: np.ndarray, scored: np.ndarray) -> CountData:
    """Label the counts as they were observed, or else by the model's coordinates."""
    several, labelled = block.ndim > 1, getattr(block.tag, "labelled", None)
    if isinstance(labelled, pd.Series):
        index, series = labelled.index, pd.Index([labelled.name or block.name], tupleize_cols=False)
    elif labelled is not None:
        index, series = labelled.index, labelled.columns
    else:
        dims = model.named_vars_to_dims.get(block.name, (None,) * block.ndim)
        coords = [model.coords.get(dim) for dim in dims]
        sizes = model.rvs_to_values[block].eval(mode="FAST_COMPILE").shape
        *outer, index = (
            pd.RangeIndex(size) if given is None else pd.Index(given, name=dim)
            for dim, given, size in zip(dims, coords, sizes, strict=True)
        )
        series = outer[0] if outer else pd.Index([block.name])
        if len(outer) > 1:
            series = pd.MultiIndex.from_product(outer).map(lambda key: ", ".join(map(str, key)))
    check_values(counts, lambda _, period: f"at period {format_period(index[period])}")
    index, _ = complete_index(index, "error")
    presample = int(scored.any(axis=0).argmax())
    presample *= bool((~np.isnan(counts[:, :presample])).any())
    idle = ~np.isnan(counts) & ~scored & (np.arange(len(index)) >= presample)
    frame = pd.DataFrame(counts.T.astype(float), index, series)
    return CountData(frame, presample, ("series",) * several, idle if idle.any() else None)


def _inputs_group(inputs: Values, samples: dict[str, np.ndarray]) -> xr.Dataset:
    shape = [len(labels) for labels in samples.values()]
    variables = {
        name: (
            (*samples, *(f"{name}_axis_{axis}" for axis in range(rows.ndim - 1))),
            rows.reshape(*shape, *rows.shape[1:]).astype(float),
        )
        for name, rows in inputs.items()
    }
    return xr.Dataset(variables, samples)


def _beside_others(ours: xr.Dataset, theirs: xr.Dataset | None, name: str) -> xr.Dataset:
    """Keep a group's other variables, renaming the dimensions that would clash with ours."""
    if theirs is None or not (others := [key for key in theirs.data_vars if key != name]):
        return ours
    clashing = [dim for dim in ("time", "series") if dim in theirs[others].dims]
    return ours.merge(theirs[others].rename({dim: f"{dim}_of_others" for dim in clashing}))
