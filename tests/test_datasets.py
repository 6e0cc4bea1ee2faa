"""The example data have the truths that their docstrings state, within sampling error."""

import numpy as np
import pytest

import jaxmsm as jm


def assert_near(fit, ratios):
    z = [(fit.coef[label] - np.log(ratio)) / fit.se[label] for label, ratio in ratios.items()]
    assert np.abs(z).max() < 3


def test_the_cohort():
    effects = {"1->2:age": 1.03, "1->2:treated": 0.6, "1->2:site[west]": 1.5, "2->3:treated": 0.7}
    rates = {"1->4": 0.04, "2->1": 0.2, "2->3": 0.3, "2->4": 0.1, "3->4": 0.35}
    assert_near(jm.datasets.cohort_fit(), effects | rates)


def test_an_unknown_file():
    with pytest.raises(jm.InputError, match=r"cohort\.csv"):
        jm.datasets.path("../_examples.py")
