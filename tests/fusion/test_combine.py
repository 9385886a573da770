import json

import numpy as np
import pytest

from binshrink_spark import InputError
from binshrink_spark.fusion.combine import SourceEffects, combine
from binshrink_spark.fusion.effects import Effects
from binshrink_spark.fusion.observed import ObservedEffects

EXPERIMENT, OBSERVED, VARIANCE = [1.0, 2, 0, 3, 1], [2.0, 0, 1, 1, 3], [1.0] * 5
NAN = np.nan


def fuse(r=EXPERIMENT, o=OBSERVED, s=VARIANCE, rows=None, estimator="kappa1+"):
    size = len(r)
    experiment_rows, observed_rows = np.array(rows or [[9] * size] * 2)
    observed = ObservedEffects(
        np.array(o), np.zeros(size), observed_rows, np.ones(size), np.zeros(size, bool)
    )
    strata, experiment = [(f"s{k}",) for k in range(size)], Effects(np.array(r), np.array(s), experiment_rows)
    fusion = combine(SourceEffects(strata, experiment, observed), estimator, None)
    json.dumps(fusion.summary.to_dict(), allow_nan=False)
    return fusion


def test_a_case_worked_by_hand():
    # ΣdΔ² = 14/5 and Σds = 1, so λ₁ = 5/14; a₁ = 1 − 2/5.
    fusion = fuse()
    assert fusion.summary.shrinkage == pytest.approx(3 / 14)
    assert fusion.columns["estimate"][0] == pytest.approx(1 + 3 / 14)
    assert fusion.summary.risk.estimate == pytest.approx(1 - 9 / 70)
    assert (fusion.summary.risk.experiment, fusion.summary.dominates, fusion.summary.warnings) == (
        1,
        True,
        (),
    )


@pytest.mark.parametrize(
    ("r", "o", "s", "rows", "flag", "estimate"),
    [
        (NAN, 7, NAN, (0, 9), "no_experiment", 7),
        (NAN, 7, NAN, (9, 9), "experiment_lacks_arm", 7),
        (5, 7, NAN, (2, 9), "experiment_single_row", 7),
        (5, NAN, 1, (9, 0), "no_observed", 5),
        (5, NAN, 1, (9, 9), "observed_lacks_arm", 5),
        (NAN, NAN, NAN, (9, 0), "no_observed experiment_lacks_arm no_estimate", NAN),
    ],
)
def test_an_incomplete_stratum_keeps_its_row_and_stays_out_of_the_fit(r, o, s, rows, flag, estimate):
    fusion = fuse([*EXPERIMENT, r], [*OBSERVED, o], [*VARIANCE, s], [[9] * 5 + [count] for count in rows])
    np.testing.assert_allclose(fusion.columns["estimate"], [*fuse().columns["estimate"], estimate])
    assert list(fusion.columns["flag"]) == [None] * 5 + [flag]
    assert (fusion.summary.strata, fusion.summary.fused_strata) == (6, 5)
    assert "1 of 6 strata ('s5')" in fusion.summary.warnings[0]


@pytest.mark.parametrize("estimator", ["kappa1+", "kappa2+", "uncorrected+", "delta1", "delta2+"])
@pytest.mark.parametrize("size", [1, 2, 3])
def test_few_strata_are_warned_of(estimator, size):
    summary = fuse(EXPERIMENT[:size], OBSERVED[:size], VARIANCE[:size], estimator=estimator).summary
    assert "Fewer than four" in summary.warnings[0]
    assert not summary.dominates
    assert 0 <= summary.shrinkage <= 1


def test_no_variance_at_all_keeps_the_experiment():
    fusion = fuse(s=[0.0] * 5)
    assert list(fusion.columns["estimate"]) == EXPERIMENT
    assert fusion.summary.flagged == {"zero_variance": 5}


def test_equal_effects():
    fusion = fuse(o=EXPERIMENT, estimator="kappa2")
    assert list(fusion.columns["estimate"]) == EXPERIMENT
    assert "equal in both" in fusion.summary.warnings[0]
    assert fusion.summary.to_dict()["risk"]["estimate"] is None


def test_overshooting_is_warned_of():
    assert "outside" in fuse(s=[50.0] * 5, estimator="kappa1").summary.warnings[0]


def test_sources_without_a_common_stratum_are_refused():
    with pytest.raises(InputError, match=r"nothing to fuse.*Missing from the experiment.*'s1'"):
        fuse([1, NAN], [NAN, 1], [1, NAN], [[9, 0], [0, 9]])
