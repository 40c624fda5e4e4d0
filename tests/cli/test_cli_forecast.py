"""What `senbd forecast` refuses, and its file for a hub."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.mark.parametrize("command", ["forecast", "report -o page.html"])
@pytest.mark.parametrize("flags", ["", "--at-risk speculative_issuers --future later.csv"])
def test_a_horizon_that_would_fill_memory_is_refused_before_sampling(senbd, command, flags):
    Path("later.csv").write_text("year,speculative_issuers\n2025,3400\n")
    line = f"{command} sp_defaults --horizon {10**12} --chains 2 {flags}"
    assert "2,000 paths" in senbd.refuses(line)


@pytest.mark.parametrize("saved", [False, True])
def test_the_location_that_where_picks_is_the_hubs(senbd, saved):
    weeks = pd.date_range(end="2023-12-30", periods=30, freq="W-SAT")
    rows = pd.MultiIndex.from_product([weeks, ["01", "06", "US"]], names=["date", "location"])
    counts = np.random.default_rng(1).poisson(np.tile([5, 500, 5000], 30))
    pd.DataFrame({"value": counts, "people": 10}, rows).to_csv("counts.csv")
    source = "counts.csv --where location=6 --count value --draws 200 --chains 2 --seed 1"
    if saved:
        senbd(f"fit {source} --no-check -o fit.nc")
        source = "fit.nc"
    else:
        Path("later.csv").write_text("people\n10\n10\n10\n10\n")
        source += " --exposure people --future later.csv"
    senbd(f"forecast {source} --horizon 4 --hub hub.csv --target 'wk inc flu hosp'")
    table = pd.read_csv("hub.csv", dtype=str)
    assert set(table["location"]) == {"06"} and set(table["reference_date"]) == {"2024-01-06"}
    ends = dict(zip(table["horizon"], table["target_end_date"], strict=True))
    assert ends == {"0": "2024-01-06", "1": "2024-01-13", "2": "2024-01-20", "3": "2024-01-27"}
    assert table.loc[table["output_type_id"] == "0.5", "value"].astype(int).between(200, 900).all()
