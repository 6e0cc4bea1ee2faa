"""The log-likelihood of runs, with derivative rules to which both modes of autodiff apply."""

from functools import partial

import jax
from jaxtyping import Array, Float

from jaxmsm.kernels._graph import Graph
from jaxmsm.kernels.periods._derivatives import period_derivatives
from jaxmsm.kernels.periods._hessian import hessian_times
from jaxmsm.kernels.periods._steps import ByStep, PeriodRuns


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def period_loglik(graph: Graph, runs: PeriodRuns, log_rates: ByStep) -> Float[Array, " lane"]:
    """log(start' G₁ G₂ … 1). An impossible run gives -inf, with zero derivatives.

    One whose steps contradict each other by a factor beyond the range of floats gives NaN or -inf.
    """
    return period_derivatives(graph, 0, runs, log_rates)[0]


@period_loglik.defjvp
def _period_loglik_jvp(graph: Graph, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    log_p, gradient = _with_gradient(graph, *primals)
    return log_p, (gradient * tangents[1]).sum(axis=(0, 1))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_gradient(graph: Graph, runs: PeriodRuns, log_rates: ByStep) -> tuple[Array, ByStep]:
    log_p, found = period_derivatives(graph, 1, runs, log_rates)
    return log_p, found.gradient


@_with_gradient.defjvp
def _with_gradient_jvp(graph: Graph, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Reverse mode needs loops of fixed length."""
    log_p, found = period_derivatives(graph, 2, *primals)
    change = hessian_times(found, lambda tangent: tangent[None], tangents[1], None)[:, 0]
    return (log_p, found.gradient), ((found.gradient * tangents[1]).sum(axis=(0, 1)), change)
