"""The block as the model classes use it: coupled series, a pool, and only the scored periods."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from senbd_bayes.blocks.counts_rv import CountsRV, Tables, unnarrowed
from senbd_bayes.blocks.inputs import as_data
from senbd_bayes.blocks.lowering import period_terms
from senbd_bayes.data.record import Record
from senbd_bayes.process.distributions import Family
from senbd_bayes.process.dynamics import Drivers
from senbd_bayes.process.kernels.kernel import Kernel

# PyMC would impute NaN. This stands for a missing count in a period that other series score.
_MISSING = -1


class RecordedRV(CountsRV):
    """The scored periods of a record, on (time,) or (time, series).

    Its parameters are the `Drivers`; the record's counts and their mask on (series, period); the
    scored periods; and the observed value. The terms of a period's series are added up.
    """

    def tables(self, value: Any, *parameters: Any) -> Tables:
        """Put the value in the place of the scored counts."""
        *drivers, counts, scored, periods, observed = parameters
        if value.owner is None or value.owner.inputs != [observed]:
            given = pt.atleast_2d(value.T)
            counts = counts[:, periods].set(
                pt.switch(scored[:, periods], given, counts[:, periods])
            )
        return Tables(Drivers(*drivers), counts, scored)

    def log_probability(self, value: Any, *parameters: Any) -> Any:
        """Return a term for each scored period."""
        terms = period_terms(self.family, self.kernel, *self.tables(value, *parameters))
        # A sum along one axis takes Numba longer to compile than all the rest.
        terms = terms[0] if self.ndim_supp == 1 else terms.sum(axis=0)
        return terms[parameters[-2]].astype(pytensor.config.floatX)

    def draw(self, rng: np.random.Generator, *parameters: np.ndarray) -> np.ndarray:
        """Run all series together, from the counts that are known but not scored."""
        *drivers, counts, scored, periods, observed = parameters
        paths = self.run_free(Drivers(*drivers), np.where(scored, np.nan, counts), rng)
        return paths[:, periods].T.reshape(observed.shape)


def add_counts(family: Family, kernel: Kernel, drivers: Drivers, record: Record) -> Any:
    """Add the observed variable ``counts`` to the PyMC model in context."""
    dims = ("time", *record.series_dims)
    values = np.nan_to_num(record.values, nan=_MISSING)[:, record.scored].T.astype(np.int64)
    observed = as_data(unnarrowed(values if len(dims) == 2 else values[:, 0]))
    axes = (2, 2, 1 + kernel.ndim, 2, 2, 1, 2, 2)
    inputs = [pt.atleast_Nd(pt.as_tensor(v), n=n) for v, n in zip(drivers, axes, strict=True)]
    inputs += [*map(as_data, (record.fed, record.is_scored, record.scored)), observed]
    cores = [",".join(f"d{k}{axis}" for axis in range(v.ndim)) for k, v in enumerate(inputs)]
    signature = ",".join(f"({core})" for core in cores) + f"->({cores[-1]})"
    op = RecordedRV(family.name, kernel.name, signature=signature)
    _, counts = op(*inputs, rng=pt.random.shared_rng(seed=None), return_next_rng=True)
    counts.tag.labelled = record.presented(record.counts)
    return pm.modelcontext(None).register_rv(counts, "counts", observed=observed, dims=dims)
