import os
import runpy
from pathlib import Path

import pytest

import senbd_bayes as sb

# `SEED_SHIFT=1000 make test` shifts every seed; a test must pass under almost any shift.
if int(os.environ.get("SEED_SHIFT") or 0):
    folder = str(Path(__file__).with_name("seed_shift"))
    if folder not in os.environ.get("PYTHONPATH", ""):
        os.environ["PYTHONPATH"] = os.pathsep.join([folder, os.environ.get("PYTHONPATH", "")])
        runpy.run_path(os.path.join(folder, "sitecustomize.py"))

os.environ.setdefault("MPLBACKEND", "agg")


# The files that take longest go first, so that no worker is left with one at the end.
SLOWEST = [
    "test_paths",
    "test_manual",
    "test_notebooks",
    "test_forecast_result",
    "test_cli_kinds",
    "test_many",
]


def pytest_collection_modifyitems(items):
    order = {name: place for place, name in enumerate(SLOWEST)}
    items.sort(key=lambda item: order.get(item.path.stem, len(order)))


@pytest.fixture(scope="session", autouse=True)
def scans_stay_in_python():
    """PyTensor would spend minutes in g++ on the small scans that run outside Numba."""
    import pytensor

    from senbd_bayes.backend.ops import NumbaOp

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            NumbaOp, "make_thunk", pytensor.config.change_flags(cxx="")(NumbaOp.make_thunk)
        )
        yield


@pytest.fixture(scope="session")
def sp_counts():
    return sb.load_dataset("sp_defaults").loc[:2020, "defaults"]


@pytest.fixture(scope="session")
def sp_fits(sp_counts):
    models = {"senbd": sb.SENBD, "hawkes": sb.Hawkes, "nbd": sb.NBD}
    return {name: model(sp_counts).sample(random_seed=1) for name, model in models.items()}
