"""A drifting baseline and a panel as an analyst would write them by hand, with a plain scan."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt


def _history(counts: np.ndarray, decay: pt.TensorVariable) -> pt.TensorVariable:
    """Return the kernel's weighted sum of the earlier counts, with time first."""
    start = pt.zeros(counts.shape[1:], dtype="float64")
    state = pytensor.scan(
        lambda count, previous, decay: decay * previous + count,
        sequences=[pt.as_tensor(counts[:-1].astype("float64"))],
        outputs_info=[start],
        non_sequences=[decay],
        strict=True,
        return_updates=False,
    )
    return (1 - decay) * pt.concatenate([start[None], state])


def plain_drift_model(counts: np.ndarray, priors: dict, presample: int) -> pm.Model:
    """Return ``SENBD(counts, drift=True, presample=presample, history="empty")``."""
    with pm.Model() as model:
        p = {name: prior.create_variable(name) for name, prior in priors.items()}
        bends = p["drift_sd"] * pm.Normal("bends", shape=len(counts) - 2)
        slopes = pm.Normal("slope", 0, 3 / len(counts)) + pt.concatenate([[0], bends]).cumsum()
        path = pt.concatenate([[0], slopes]).cumsum()
        mean = p["M0"] * pt.exp(path - path.mean()) + p["nu"] * _history(counts, p["decay"])
        shape, chance = mean[presample:] / p["omega"], 1 / (1 + p["omega"])
        pm.NegativeBinomial("counts", n=shape, p=chance, observed=counts[presample:])
    return model


def plain_panel_model(counts: pd.DataFrame, priors: dict, exposure: pd.Series) -> pm.Model:
    """Return ``Panel(counts, exposure=exposure, history="empty")``."""
    with pm.Model() as model:
        p = {name: prior.create_variable(name) for name, prior in priors.items()}
        M0, nu, omega = (
            p[f"{name}_typical"]
            * pt.exp(p[f"{name}_sd"] * pm.Normal(f"{name}_offset", shape=counts.shape[1]))
            for name in ("M0", "nu", "omega")
        )
        mean = M0 * (exposure / exposure.mean()).to_numpy()
        mean += nu * _history(counts.to_numpy(), p["decay"])
        pm.NegativeBinomial("counts", n=mean / omega, p=1 / (1 + omega), observed=counts.to_numpy())
    return model
