"""Leave-future-out, against exact refits."""

import numpy as np
import pytest
from oracles import conditional_means, count_law
from scipy import special

import senbd_bayes as sb
from senbd_bayes.errors import text_of

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


# One of so many fits can miss a threshold of the diagnostics by chance.
@pytest.mark.filterwarnings("ignore::senbd_bayes.ReliabilityWarning")
def test_lfo_matches_exact_refits():
    counts = sb.load_dataset("earthquakes")["earthquakes"].iloc[:50]
    fit, exact = sb.SENBD(counts).sample(random_seed=1), []
    for stop in range(35, 50):
        p = sb.SENBD(counts.iloc[:stop]).sample(random_seed=stop).idata.posterior
        M0, nu, decay, omega = (p[name].values.ravel() for name in ("M0", "nu", "decay", "omega"))
        past = np.polyval(counts.iloc[:stop].to_numpy(float), decay)
        terms = count_law(M0 + nu * (1 - decay) * past, omega).logpmf(counts.iloc[stop])
        exact.append(special.logsumexp(terms) - np.log(terms.size))
    assert M0[-1] + nu[-1] * (1 - decay[-1]) * past[-1] == pytest.approx(
        conditional_means(counts, M0[-1], nu[-1], decay[-1])[-1]
    )
    for method in ("approx", "exact"):
        result = sb.lfo(fit, 35, method=method, progressbar=False)
        assert result.elpd_i["time"].values.tolist() == counts.index[35:].tolist()
        np.testing.assert_allclose(result.elpd_i, exact, atol=0.1)
        assert result.elpd == pytest.approx(sum(exact), abs=0.3)


def test_lfo_ranks_the_table_when_asked(sp_fits):
    table = sb.compare(sp_fits, lfo=True, progressbar=False)
    assert table.attrs["ranked_by"] == "elpd_lfo"
    np.testing.assert_allclose(table["elpd_diff"], table["elpd_lfo"] - table["elpd_lfo"].iloc[0])
    assert table.loc["nbd", "elpd_lfo"] == sb.lfo(sp_fits["nbd"], progressbar=False).elpd
    with pytest.raises(ValueError, match="Lower min_observations") as raised:
        sb.lfo(sp_fits["nbd"], 40)
    assert text_of(raised.value).for_command.endswith("Lower --min-observations.")
