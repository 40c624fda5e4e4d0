import pandas as pd
import pytest

from senbd_bayes.data.datasets import DATASETS, dataset_path, load_dataset
from senbd_bayes.errors import DataError
from senbd_bayes.readers.counts import read_counts


def test_bundled_sets():
    assert load_dataset("sp_defaults").loc[1982, "defaults"] == 17
    assert load_dataset("coal_disasters")["date"].shape == (191,)
    for name, count in DATASETS.items():
        if count:
            read = read_counts(dataset_path(name), count=count)
            pd.testing.assert_series_equal(read, load_dataset(name)[count])
    with pytest.raises(DataError, match="Choose from sp_defaults"):
        load_dataset("moodys")
