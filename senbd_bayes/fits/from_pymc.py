"""Reading an analyst's own PyMC model and its draws. Its *block* is its `SelfExciting` variable."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from senbd_bayes.aliases import Values
from senbd_bayes.core.batched import ProcessParams
from senbd_bayes.data.counts import CountData, check_values
from senbd_bayes.data.time_index import complete_index, format_period
from senbd_bayes.distributions.counts import CountsRV
from senbd_bayes.distributions.graphs import at_draws, prior_draws
from senbd_bayes.errors import Message
from senbd_bayes.fits.draws import as_rows, log_likelihood_group, observed_group, with_sample_dims
from senbd_bayes.fits.own import INPUTS, OwnModel, OwnSpec

# A variable with more entries stays in the posterior, but is not listed in tables.
_MOST_LISTED = 30


def read_model(model: pm.Model, idata: xr.DataTree) -> tuple[OwnModel, xr.DataTree]:
    """Return the model of a fit, and a copy of the draws with the block's inputs and its terms."""
    block = _the_block(model)
    groups = _checked_groups(model, idata)
    posterior, op = groups["posterior"], block.owner.op
    draws = {rv.name: as_rows(posterior[rv.name]) for rv in model.free_RVs}
    params, counts, scored = op.tables(model.rvs_to_values[block], *op.dist_params(block.owner))
    first_draw = {name: rows[:1] for name, rows in draws.items()}
    constants = at_draws(model, [counts, scored, pt.as_tensor(params.edges)], first_draw)
    counts, scored, edges = (rows[0] for rows in constants)
    data = _labelled_counts(model, block, counts, scored)

    tensors = _input_tensors(params, coupled=bool(edges.size))
    inputs = dict(zip(tensors, at_draws(model, list(tensors.values()), draws), strict=True))
    arguments = {"baseline": "M0", "nu": "nu", "dispersion": op.family.parameter, "pool": "at_risk"}
    in_time = [key for key in arguments if inputs[key].shape[-1] > 1]
    # An input that is spread over time without changing needs no future values.
    still = [key for key in in_time if not np.ptp(inputs[key], axis=-1).any()]
    time = [dim for dim in model.named_vars_to_dims.get(block.name, ()) if dim != "series"][-1:]
    variables = _listed_variables(model, posterior, {"time", *time})

    def prior(count: int, rng: np.random.Generator) -> Values:
        rows = prior_draws([*tensors.values(), *(model[name] for name in variables)], count, rng)
        of_block = _trimmed(dict(zip(tensors, rows[: len(tensors)], strict=True)), still)
        listed = dict(zip(variables, rows[len(tensors) :], strict=True))
        return {f"{INPUTS}.{key}": values for key, values in of_block.items()} | listed

    dims = sorted({dim for dims in variables.values() for dim in dims})
    spec = OwnSpec(
        data=data,
        family=op.family,
        kernel=op.kernel,
        observed_name=block.name,
        edges=edges,
        moving={key: arguments[key] for key in in_time if key not in still},
        free_variables=list(draws),
        variables=variables,
        labels={dim: [str(label) for label in posterior[dim].to_numpy()] for dim in dims},
        has_past=bool(inputs["past"].any()),
        prior=prior,
    )
    samples = {dim: posterior[dim].to_numpy() for dim in ("chain", "draw")}
    groups[INPUTS] = _inputs_group(_trimmed(inputs, still), samples)
    if time and hasattr(block.tag, "labelled"):
        for name, group in groups.items():
            if group.sizes.get(time[0]) == len(data.index):
                groups[name] = group.assign_coords({time[0]: data.index.rename(time[0])})
    sampled = spec.read_sampled(xr.DataTree.from_dict(groups))
    ours = log_likelihood_group(spec, sampled, samples) | {"observed_data": observed_group(spec)}
    for name, group in ours.items():
        groups[name] = _beside_others(group, groups.get(name), block.name)
    tree = xr.DataTree.from_dict(groups).copy(deep=True)
    tree.attrs = dict(idata.attrs)
    return OwnModel(spec, model), tree


def _the_block(model: pm.Model) -> TensorVariable:
    if not hasattr(model, "observed_RVs"):
        raise ValueError(
            Message(
                "not_a_pymc_model",
                "from_pymc needs a pymc.Model, not a {kind}.",
                kind=type(model).__name__,
            )
        )
    blocks = [rv for rv in model.observed_RVs if isinstance(rv.owner.op, CountsRV)]
    if not blocks:
        raise ValueError(
            Message(
                "no_block",
                "The model has no observed SelfExciting.",
                'Write the counts as sb.SelfExciting("counts", M0=..., nu=..., decay=..., '
                "observed=counts); nu=0 gives counts without excitation.",
            )
        )
    if len(blocks) > 1:
        raise ValueError(
            Message(
                "several_blocks",
                "The model has several SelfExciting: {names}.",
                "Stack their counts into one, with a row for each series and time last.",
                names=", ".join(rv.name for rv in blocks),
            )
        )
    return blocks[0]


def _checked_groups(model: pm.Model, idata: xr.DataTree) -> dict[str, xr.Dataset]:
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise ValueError(
            Message(
                "no_posterior",
                "idata must have the group posterior, as the result of pm.sample does.",
            )
        )
    groups = {name: node.to_dataset() for name, node in with_sample_dims(idata).children.items()}
    absent = [rv.name for rv in model.free_RVs if rv.name not in groups["posterior"]]
    if absent:
        raise ValueError(
            Message(
                "posterior_lacks_variable",
                "The posterior lacks the model's variable {name!r}.",
                "Give the draws of this model, sampled without var_names.",
                name=absent[0],
            )
        )
    return groups


def _input_tensors(params: ProcessParams, coupled: bool) -> dict[str, TensorVariable]:
    """Return the inputs that a fit stores for each draw, under the names of their fields."""
    tensors = {name: pt.as_tensor(value) for name, value in params._asdict().items()}
    for name in ("baseline", "nu", "dispersion", "pool", "past"):
        tensors[name] = pt.atleast_2d(tensors[name])
    del tensors["edges"]
    if not coupled:
        del tensors["strengths"]
    return tensors


def _trimmed(inputs: Values, still: Collection[str]) -> Values:
    return {key: rows[..., :1] if key in still else rows for key, rows in inputs.items()}


def _listed_variables(
    model: pm.Model, posterior: xr.Dataset, time_dims: set[str]
) -> dict[str, list[str]]:
    """Return the dimensions of the model's variables that tables can list."""
    return {
        str(name): list(map(str, array.dims[2:]))
        for name, array in posterior.items()
        if name in model.named_vars
        and name not in ("nu", "nu_t")
        and array[0, 0].size <= _MOST_LISTED
        and time_dims.isdisjoint(array.dims)
    }


def _labelled_counts(
    model: pm.Model, block: TensorVariable, counts: np.ndarray, scored: np.ndarray
) -> CountData:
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
    if np.isnan(counts[:, :presample]).all():  # Those periods are merely missing.
        presample = 0
    idle = ~np.isnan(counts) & ~scored & (np.arange(len(index)) >= presample)
    frame = pd.DataFrame(counts.T.astype(float), index, series)
    return CountData(frame, presample, ("series",) if several else (), idle if idle.any() else None)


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
    if theirs is None:
        return ours
    others = [key for key in theirs.data_vars if key != name]
    if not others:
        return ours
    clashing = [dim for dim in ("time", "series") if dim in theirs[others].dims]
    return ours.merge(theirs[others].rename({dim: f"{dim}_of_others" for dim in clashing}))
