import os

import pytest

import senbd_bayes as sb

os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture(scope="session")
def sp_counts():
    return sb.load_dataset("sp_defaults").loc[:2020, "defaults"]


@pytest.fixture(scope="session")
def sp_fits(sp_counts):
    models = {"senbd": sb.SENBD, "hawkes": sb.Hawkes, "nbd": sb.NBD}
    return {name: model(sp_counts).sample(random_seed=1) for name, model in models.items()}
