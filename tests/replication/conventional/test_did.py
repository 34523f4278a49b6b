import moderndid
import numpy as np
import pytest

from spillover.replication.conventional.propensity import ipw_did


@pytest.fixture(scope="module")
def counties():
    data = moderndid.load_mpdta().to_pandas()
    wide = data.pivot(index="countyreal", columns="year", values="lemp")
    return wide.join(data.groupby("countyreal")[["first.treat", "lpop"]].first())


def test_cells_add_up_to_callaway_and_santannas_published_effect(counties):
    effects, sizes = [], []
    for cohort in (2004, 2006, 2007):
        cell = counties[counties["first.treat"].isin([0, cohort])]
        for year in range(cohort, 2008):
            effects.append(ipw_did(cell[year] - cell[cohort - 1], cell["first.treat"] > 0).direct)
            sizes.append((cell["first.treat"] > 0).sum())
    overall = np.average([effect.estimate for effect in effects], weights=sizes)
    assert overall == pytest.approx(-0.039951, abs=5e-7)


def test_weighting_and_its_standard_error_match_moderndid(counties):
    cell = counties[counties["first.treat"].isin([0, 2006])]
    after, before, size = cell[[2007, 2005, "lpop"]].to_numpy().T
    treated = (cell["first.treat"] > 0).to_numpy()
    design = np.column_stack([np.ones(len(cell)), size])
    peer = moderndid.std_ipw_did_panel(after, before, treated.astype(int), design)
    ours = ipw_did(after - before, treated, size)
    assert ours.direct.estimate == pytest.approx(peer.att, rel=1e-6)
    assert ours.direct.std_error == pytest.approx(peer.se, rel=2e-3)
    assert 0 < ours.diagnostics["effective_share"] < 1


def test_location_as_a_control_leaves_no_overlap():
    x = np.linspace(-1, 1, 100)
    with pytest.raises(ValueError, match="no overlap"):
        ipw_did(np.sin(x), x > 0, x)
    with pytest.raises(ValueError, match="two untreated"):
        ipw_did(x, np.ones(100))
