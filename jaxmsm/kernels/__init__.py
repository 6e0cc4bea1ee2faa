"""Transition probabilities, the forward algorithm, genotypes and tails: arrays in, arrays out.

Axis names, here and above: `state`, `edge` (an allowed transition), `row` (one stretch of time
with constant rates), `step` and `lane` (rows laid out for a scan), `free` (a free parameter).
Rows come last, so that every operation vectorises over them.
"""

from jaxmsm.kernels._batching import compacting_while_loop, largest, recompute_rows
from jaxmsm.kernels._binomial import Rows, binomial_cumulant
from jaxmsm.kernels._chebyshev import (
    ChebyshevSums,
    chebyshev_nodes,
    chebyshev_tail,
    chebyshev_weights,
    likely_tail,
)
from jaxmsm.kernels._counts import softplus, tilted_poisson
from jaxmsm.kernels._expm import expm, transition_matrices
from jaxmsm.kernels._forward import forward_gradient, forward_loglik, scaled_weights
from jaxmsm.kernels._genotype_calls import (
    WORD,
    call_mask,
    count_calls,
    count_made,
    in_planes,
    unpack_calls,
)
from jaxmsm.kernels._graph import Graph, PathMask, total
from jaxmsm.kernels._interval import (
    Interval,
    log_probability_derivatives,
    log_transition_probability,
)
from jaxmsm.kernels._interval_derivatives import expand
from jaxmsm.kernels._occupancy import (
    Totals,
    for_ever,
    probabilities_after,
    stationary,
    step_integrals,
    sums_from,
    totals,
)
from jaxmsm.kernels._random import (
    ColumnRange,
    choose,
    exponential,
    normal,
    random_key,
    split,
    uniform,
)
from jaxmsm.kernels._sequences import SequenceLayout, Sequences, StepTable
from jaxmsm.kernels._series import chunk_rows, series_floats
from jaxmsm.kernels._shared_powers import shared_derivatives
from jaxmsm.kernels._small_solve import Swept, sweep
from jaxmsm.kernels._tails import (
    log_cauchy_combination,
    log_chi_square_tail,
    log_quadratic_form_tail,
)
from jaxmsm.kernels._uniformisation import barrier, logarithm, reciprocal, take, vecmat
from jaxmsm.kernels._viterbi import Decoded, decode_sequences
from jaxmsm.kernels.periods._derivatives import period_derivatives
from jaxmsm.kernels.periods._hessian import cross_derivatives, hessian_times
from jaxmsm.kernels.periods._loglik import period_loglik
from jaxmsm.kernels.periods._steps import PeriodRuns, Steps, steps_to_take
