"""Fit one model of each kind with the installed package, and save, load and forecast it."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import senbd_bayes as sb

SAMPLER = {"draws": 200, "tune": 300, "chains": 2, "random_seed": 1, "progressbar": False}
NU = 0.5


def own_fit(counts: pd.Series) -> sb.Fit:
    """Return the fit of a PyMC model that is written around the block."""
    with pm.Model() as model:
        M0, nu, past = pm.HalfNormal("M0", 50), pm.HalfNormal("nu"), pm.HalfNormal("past", 50)
        sb.SelfExciting("counts", M0, nu, decay=0.3, omega=1.0, past=past, observed=counts)
        return sb.Fit.from_pymc(model, pm.sample(**SAMPLER))


def main() -> None:
    """Fail unless every fit finds about the true nu, loads again and forecasts."""
    if "site-packages" not in Path(sb.__file__).parts:
        raise SystemExit(f"This imported {sb.__file__}, which is not an installed copy.")
    warnings.simplefilter("ignore", sb.ReliabilityWarning)  # The runs are short on purpose.
    paths = sb.DiscreteProcess(M0=20, nu=NU, decay=0.3, omega=1).simulate(320, 3, random_seed=1)
    table = paths.to_pandas().T.iloc[20:].add_prefix("series ")
    counts = table.iloc[:, 0]
    events = sb.ContinuousProcess(theta0=1, nu=NU, tau=1, omega=1).simulate(500, random_seed=1)
    models = {
        "SE-NBD": sb.SENBD(counts),
        "Hawkes, power law": sb.Hawkes(counts, kernel="power"),
        "NBD": sb.NBD(counts),
        "NB-INGARCH": sb.NBINGARCH(counts),
        "drift": sb.SENBD(counts, drift=True),
        "network": sb.MultiSENBD(table),
        "panel": sb.Panel(table),
        "urn": sb.Urn(counts, at_risk=1000),
        "event times": sb.ContinuousSENBD(events, start=0, end=500),
    }
    for name in [*models, "own model"]:
        start = time.perf_counter()
        fit = models[name].sample(**SAMPLER) if name in models else own_fit(counts)
        fit.save("fit.nc")
        loaded = sb.load("fit.nc")
        ahead = sb.forecast(loaded, 2, at_risk=1000 if name == "urn" else None, random_seed=1)
        nu = np.median(loaded.draws.nu)
        print(f"{name:18} nu {nu:.2f}  {time.perf_counter() - start:5.1f} s", flush=True)
        if abs(nu - (0 if name == "NBD" else NU)) > 0.35 or not ahead.total().median() > 0:
            raise SystemExit(f"{name} went wrong:\n{loaded}\n{ahead}")
    print(f"All ran under Python {sys.version.split()[0]}.")


if __name__ == "__main__":
    main()
