"""The transition kernel against mpmath and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg

import jaxmsm as jm
from jaxmsm._tuning import ACCELERATOR, keeping_barriers, tuned, tuning
from jaxmsm.kernels import (
    Graph,
    Interval,
    PathMask,
    SequenceLayout,
    Sequences,
    forward_loglik,
    log_transition_probability,
)

CAV = Graph(4, ((0, 1), (0, 3), (1, 0), (1, 2), (1, 3), (2, 1), (2, 3)))


@pytest.fixture(autouse=True)
def as_in_a_fit():
    with keeping_barriers():
        yield


def generator(graph, rates):
    q = np.zeros((graph.size, graph.size))
    q[graph.sources, graph.targets] = rates
    return q - np.diag(q.sum(axis=1))


def mp_expm(graph, rates):
    q = mpmath.zeros(graph.size)
    for (source, target), rate in zip(graph.edges, rates, strict=True):
        q[source, target] += mpmath.mpf(rate)
        q[source, source] -= mpmath.mpf(rate)
    return mpmath.expm(q)


def exact(graph, rates):
    with mpmath.workdps(240):
        return np.array(mp_expm(graph, rates).tolist(), dtype=float)


def make_graph(kind, size, rng):
    pairs = {
        "line": [(i, i + 1) for i in range(size - 1)],
        "ring": [(i, (i + 1) % size) for i in range(size)],
        "ladder": [p for i in range(size - 1) for p in [(i, i + 1), (i + 1, i)]],
        "random": [(0, 1)]
        + [p for p in itertools.permutations(range(size), 2) if p != (0, 1) and rng.random() < 0.3],
    }[kind]
    return Graph(size, tuple(pairs))


def rates_with_norm(graph, spread, norm, rng):
    rates = 10 ** rng.uniform(-spread, 0, len(graph.edges))
    return rates * norm / -generator(graph, rates).min()


def panel_bridge(graph, start, end):
    start, end = np.eye(graph.size, dtype=bool)[:, start], np.eye(graph.size, dtype=bool)[:, end]
    keep = (graph.reach.T @ start) & (graph.reach @ end)
    rows = start.shape[1]
    events = np.zeros((len(graph.edges), rows), bool)
    return Interval(PathMask(keep, np.ones(rows, bool)), start, end, events)


def by_bridges(graph, rates):
    start, end = np.divmod(np.arange(graph.size**2), graph.size)
    log_hazards = np.repeat(np.log(rates)[:, None], len(start), axis=1)
    log_p = log_transition_probability(graph, panel_bridge(graph, start, end), log_hazards)
    return np.exp(log_p).reshape(graph.size, graph.size)


SHAPES = [("line", 2), ("ring", 3), ("random", 5), ("ladder", 8), ("random", 12)]
SHAPES += [pytest.param("line", 30, marks=pytest.mark.slow)]


@pytest.mark.parametrize(("kind", "size"), SHAPES)
def test_relative_error_up_to_norm_100(kind, size):
    rng = np.random.default_rng(size)
    graph = make_graph(kind, size, rng)
    for spread, norm in [(0, 1e-5), (0, 100), (1, 0.7), (1, 10.7), (6, 33), (6, 100)]:
        rates = rates_with_norm(graph, spread, norm, rng)
        truth = exact(graph, rates)
        visible = graph.reach & (truth > 1e-200)
        for found in (np.asarray(jm.expm(generator(graph, rates))), by_bridges(graph, rates)):
            np.testing.assert_allclose(found[visible], truth[visible], rtol=1e-11)
            assert (found[~graph.reach] == 0).all()


@pytest.mark.parametrize(("kind", "size"), SHAPES)
@pytest.mark.slow
def test_absolute_error_up_to_norm_1e8(kind, size):
    rng = np.random.default_rng(size)
    graph = make_graph(kind, size, rng)
    for spread, norm in [(0, 1e8), (5, 1e4), (10, 1e8)]:
        rates = rates_with_norm(graph, spread, norm, rng)
        truth = exact(graph, rates)
        np.testing.assert_allclose(jm.expm(generator(graph, rates)), truth, rtol=0, atol=1e-12)
        np.testing.assert_allclose(by_bridges(graph, rates), truth, rtol=0, atol=1e-12)


def test_zero_gap_is_the_identity_and_its_slope_is_q():
    q = generator(CAV, np.arange(1.0, 8))
    assert (jm.expm(q, 0.0) == np.eye(4)).all()
    np.testing.assert_allclose(jax.jacrev(lambda t: jm.expm(q, t))(0.0), q, atol=1e-14)


def test_expm_broadcasts_and_works_under_jit_and_vmap():
    rng = np.random.default_rng(0)
    qs = np.array([generator(CAV, rng.random(7)) for _ in range(3)])
    gaps = np.array([0.1, 3.0, 500.0])
    truth = scipy.linalg.expm(qs * gaps[:, None, None])
    np.testing.assert_allclose(jm.expm(qs, gaps), truth, atol=1e-13)
    np.testing.assert_allclose(jax.jit(jax.vmap(jm.expm))(qs, gaps), truth, atol=1e-13)
    np.testing.assert_allclose(jm.expm(qs[0, :3, :3], 2), jm.expm(qs[0], 2)[:3, :3], rtol=1e-13)


@pytest.mark.parametrize(
    ("q", "gap"),
    [
        ([[1, -1], [0, 0]], 1),
        ([[0, 1], [0, 0]], 1),
        ([[-1, 1], [0, 0]], -1),
        ([[-1, 1], [0, 0]], 1e30),
    ],
)
def test_expm_refuses_what_is_no_rate_matrix(q, gap):
    with pytest.raises(jm.InputError, match="rate matrix"):
        jm.expm(q, gap)
    assert np.isnan(jax.jit(jm.expm)(np.array(q, float), float(gap))).all()


def mp_derivatives(function, point):
    """The value, gradient and Hessian, by central differences at 80 digits."""
    with mpmath.workdps(80):
        h, size = mpmath.mpf(10) ** -20, len(point)

        def at(*moves):
            moved = [mpmath.mpf(x) for x in point]
            for index, sign in moves:
                moved[index] += sign * h
            return function(moved)

        centre = at()
        up, down = ([at((i, sign)) for i in range(size)] for sign in (1, -1))
        hessian = np.zeros((size, size))
        for i, j in itertools.combinations_with_replacement(range(size), 2):
            both = at((i, 1), (j, 1)) + at((i, -1), (j, -1))
            sides = up[i] + down[i] + up[j] + down[j]
            hessian[i, j] = hessian[j, i] = (both - sides + 2 * centre) / (2 * h * h)
        gradient = [float((u - d) / (2 * h)) for u, d in zip(up, down, strict=True)]
        return float(centre), np.array(gradient), hessian


def assert_derivatives(function, oracle, point):
    value, gradient, hessian = mp_derivatives(oracle, point)
    close = {"rtol": 1e-9, "atol": 1e-10}
    np.testing.assert_allclose(function(point), value, rtol=1e-12)
    np.testing.assert_allclose(jax.grad(function)(point), gradient, **close)
    np.testing.assert_allclose(jax.hessian(function)(point), hessian, **close)
    return hessian


POINTS = [np.log(np.array([1, 0.2, 0.7, 0.5, 0.1, 0.3, 0.9]) * scale) for scale in (1e-6, 2, 300)]


def test_expm_derivatives():
    @jax.jit
    def function(x):
        flows = CAV.matrix(jnp.exp(x))
        return jnp.log(jm.expm(flows - jnp.diag(flows.sum(axis=1)))[0, 2])

    def oracle(x):
        return mpmath.log(mp_expm(CAV, map(mpmath.exp, x))[0, 2])

    for point in POINTS:
        assert_derivatives(function, oracle, point)


@pytest.fixture(params=["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def each_form(request):
    with tuned(ACCELERATOR if request.param == "gpu" else tuning()):
        yield


@pytest.mark.usefixtures("each_form")
def test_derivatives_of_a_bridge_that_ends_in_a_death():
    bridge = panel_bridge(CAV, [0], [2])
    bridge = bridge._replace(end=~np.ones((4, 1), bool), event=(CAV.targets == 3)[:, None])
    function = jax.jit(lambda x: log_transition_probability(CAV, bridge, x[:, None])[0])

    def oracle(x):
        rates = [mpmath.exp(v) for v in x]
        p = mp_expm(CAV, rates)
        return mpmath.log(p[0, 0] * rates[1] + p[0, 1] * rates[4] + p[0, 2] * rates[6])

    for point in (POINTS[1] + np.log(12), *POINTS):  # the first needs nearly the longest series
        hessian = assert_derivatives(function, oracle, point)
    for outer, inner in itertools.product([jax.jacfwd, jax.jacrev], repeat=2):
        np.testing.assert_allclose(outer(inner(function))(point), hessian, rtol=1e-9, atol=1e-10)


@pytest.mark.slow
def test_derivatives_of_a_chain():
    """The second interval may end with a jump into state 2, and the third ends in death."""
    gaps, seen = np.array([0.5, 1.0, 0.25]), np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
    stay, event = np.array([1, 1, 0]) > 0, CAV.targets[:, None] == [-1, 1, 3]
    layout = SequenceLayout(np.zeros((3, 1), int), np.array([[2, 0, 1]]), np.array([1, 2, 0]))
    route = PathMask(np.ones((4, 3), bool), np.ones(3, bool))
    chains = Sequences(layout, route, np.tile(np.arange(4)[:, None] < 2, 3), gaps, stay, event)

    @jax.jit
    def function(x):
        weights = seen.T * jnp.array([1.0, jnp.exp(x[7]), 1.0, 1.0])[:, None]
        return forward_loglik(CAV, chains, jnp.outer(jnp.exp(x[:7]), np.ones(3)), weights)[0]

    def oracle(x):
        *rates, weight = map(mpmath.exp, x)
        vector = mpmath.matrix([1, 1, 0, 0]).T
        for row in range(3):
            closing = mpmath.eye(4) * int(stay[row])
            for edge in np.flatnonzero(event[:, row]):
                closing[CAV.edges[edge]] = rates[edge]
            vector *= mp_expm(CAV, [rate * gaps[row] for rate in rates]) * closing
            vector *= mpmath.diag(list(seen[row] * np.array([1, weight, 1, 1])))
        return mpmath.log(sum(vector))

    for point in POINTS:
        point = np.append(point, 0.3)
        hessian = assert_derivatives(function, oracle, point)
    found = jax.jacrev(jax.jacrev(function))(point)
    np.testing.assert_allclose(found, hessian, rtol=1e-9, atol=1e-10)


def test_a_probability_below_the_range_of_floats_keeps_its_log():
    line = Graph(3, ((0, 1), (1, 2)))
    log_hazards = np.log([[5e4, 5e4], [7e4, 7e4]])
    found = log_transition_probability(line, panel_bridge(line, [0, 0], [0, 1]), log_hazards)
    np.testing.assert_allclose(found, [-5e4, -5e4 + np.log(5 / 2)], rtol=1e-12)


@pytest.mark.parametrize("scale", [1.0, 1e4])
def test_structural_zeros_and_zero_gaps_give_no_nan_derivative(scale):
    bridge = panel_bridge(CAV, [3, 0, 0], [0, 0, 1])
    log_gaps = np.array([[np.log(scale), -np.inf, np.log(scale)]])

    def function(x):
        return log_transition_probability(CAV, bridge, x[:, None] + log_gaps)

    np.testing.assert_array_equal(function(np.zeros(7))[:2], [-np.inf, 0])
    assert (jax.jacrev(function)(np.zeros(7))[:2] == 0).all()
    assert (jax.hessian(function)(np.zeros(7))[:2] == 0).all()
    slope = jax.grad(lambda t: jm.expm(generator(CAV, np.ones(7)), t)[3, 0])(scale)
    assert slope == 0


def test_vmap_gives_what_a_loop_gives():
    bridge = panel_bridge(CAV, [0], [2])
    function = jax.value_and_grad(lambda x: log_transition_probability(CAV, bridge, x[:, None])[0])
    values, gradients = jax.vmap(function)(np.array(POINTS))
    for point, value, gradient in zip(POINTS, values, gradients, strict=True):
        np.testing.assert_allclose(value, function(point)[0], rtol=1e-12)
        np.testing.assert_allclose(gradient, function(point)[1], rtol=1e-9, atol=1e-11)


def test_depth_bounds_the_longest_path():
    rng = np.random.default_rng(0)
    for _ in range(30):
        graph = make_graph("random", 5, rng)
        paths = (p for n in range(1, 6) for p in itertools.permutations(range(5), n))
        longest = max(len(p) - 1 for p in paths if set(itertools.pairwise(p)) <= set(graph.edges))
        assert longest <= graph.depth < 5
