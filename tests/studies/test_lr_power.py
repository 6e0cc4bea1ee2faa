"""The noncentrality of the likelihood-ratio test, against the divergence of binomial outcomes."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxmsm as jm
from tests.studies.test_design import EFFECT, moon


def one_visit(frequency=0.05, effect=-0.7, **protocol):
    return jm.Study(
        jm.Markov(["0->1"], covariates="g"),
        truth={"0->1": -1.0, "0->1:g": effect},
        protocol=jm.Protocol(**{"visits": 1, "end": 1} | protocol),
        population={"g": jm.Binomial(2, frequency)},
    )


def noncentrality(frequency=0.05, effect=-0.7, null=0.0, time=1.0):
    """Each genotype's outcome is Bernoulli, with a complementary log-log link."""
    shares, copies = stats.binom(2, frequency).pmf([0, 1, 2]), np.arange(3)
    true = -np.expm1(-time * np.exp(-1 + effect * copies))

    def divergence(intercept):
        other = -np.expm1(-time * np.exp(intercept + null * copies))
        return shares @ (special.rel_entr(true, other) + special.rel_entr(1 - true, 1 - other))

    return 2 * optimize.minimize_scalar(divergence, bounds=(-3, 0), options={"xatol": 1e-9}).fun


def power(noncentrality, alpha):
    return stats.ncx2.sf(stats.chi2.isf(alpha, 1), 1, noncentrality)


@pytest.mark.parametrize(("frequency", "effect", "null"), [(0.005, 1.2, 0), (0.05, -0.7, 0.1)])
def test_power_and_sample_size(frequency, effect, null):
    study, each = one_visit(frequency, effect), noncentrality(frequency, effect, null)
    test = {"alpha": 5e-8, "null": null, "test": "lr"}
    assert study.power("0->1:g", n=3000, **test) == pytest.approx(power(3000 * each, 5e-8), 1e-6)
    n = study.sample_size("0->1:g", **test)
    assert power((n - 1) * each, 5e-8) < 0.8 <= power(n * each, 5e-8)


@pytest.mark.parametrize(
    ("frequency", "effect", "powers"), [(0.005, 1.2, [0.54, 0.21]), (0.05, -0.7, [0.38, 0.63])]
)
def test_a_screen_has_the_power_of_the_likelihood_ratio(frequency, effect, powers):
    """Screens of such cohorts reject in 21% and 62%."""
    rates = {"0->1": 0.1, "0->2": 1 / 33, "1->2": 1 / 6}
    study = moon().replace(
        truth={name: np.log(rate) for name, rate in rates.items()} | {EFFECT: effect},
        protocol=jm.Protocol(5, end=5),
        population={"x": jm.Binomial(2, frequency)},
    )
    found = [study.power(EFFECT, n=3000, alpha=5e-8, test=test) for test in ("wald", "lr")]
    assert found == pytest.approx(powers, abs=0.005)


def test_the_searches():
    study = one_visit()
    effect = study.detectable_effect("0->1:g", n=3000, test="lr")
    assert power(3000 * noncentrality(effect=effect), 0.05) == pytest.approx(0.8, abs=1e-4)
    best = optimize.minimize_scalar(lambda t: -noncentrality(time=t), bounds=(1, 20)).x
    moved = one_visit(end=30).best_times("0->1:g", test="lr")
    assert moved.protocol.times == pytest.approx([best], rel=1e-3)
    design = study.cheapest("0->1:g", recruit_cost=1, visit_cost=1, max_visits=3, test="lr")
    assert (design.visits, design.n) == (1, study.sample_size("0->1:g", test="lr"))
    assert study.visits_needed("0->1:g", n=design.n, test="lr") == 1
    assert study.replace(truth={"0->1:g": 0}).power("0->1:g", n=99, test="lr") == pytest.approx(
        0.05
    )


def test_a_simulated_divergence_for_a_rare_allele():
    """A visit that is never missed is still simulated. The Monte Carlo error is about 1%."""
    study = one_visit(0.005, 1.2, attendance={0: 1.0})
    assert not study.exact
    expected = stats.norm.ppf([0.975, 0.8]).sum() ** 2 / noncentrality(0.005, 1.2)
    assert study.sample_size("0->1:g", test="lr") == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("misread", [0.0, 0.1])
def test_a_small_effect_has_the_power_of_the_wald_test(misread):
    study = moon(hazard_ratio=0.999, false_positive=misread, false_negative=misread)
    labels, null = [EFFECT, "1->2"], [0.0, study.truth["1->2"] + 0.001]
    sizes = [study.sample_size(labels, null=null, test=test) for test in ("lr", "wald")]
    assert sizes[0] == pytest.approx(sizes[1], rel=2e-3)


def test_an_unknown_test_is_refused():
    with pytest.raises(jm.InputError, match="Choose from: wald, lr"):
        moon().power(EFFECT, n=100, test="score")
