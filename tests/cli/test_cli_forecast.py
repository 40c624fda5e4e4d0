"""What `senbd forecast` refuses, and its file for a hub."""

from pathlib import Path

import pytest


@pytest.mark.parametrize("command", ["forecast", "report -o page.html"])
@pytest.mark.parametrize("flags", ["", "--at-risk speculative_issuers --future later.csv"])
def test_a_horizon_that_would_fill_memory_is_refused_before_sampling(senbd, command, flags):
    Path("later.csv").write_text("year,speculative_issuers\n2025,3400\n")
    line = f"{command} sp_defaults --horizon {10**12} --chains 2 {flags}"
    assert "2,000 paths" in senbd.refuses(line)
