"""The test of association between exposure and follows."""

import numpy as np
from helpers import paper

import coevolve_torch as ct


def test_the_exposure_test_has_power_and_holds_its_level(small):
    assert ct.exposure_test(small[1]).p_value < 1e-6
    null = [
        ct.exposure_test(ct.simulate(paper(40, alpha=0, mu=3e-3), end=40, seed=seed), decay=1).p_value
        for seed in range(40)
    ]
    assert np.mean(np.array(null) < 0.05) <= 0.125 and min(null) < 0.3
