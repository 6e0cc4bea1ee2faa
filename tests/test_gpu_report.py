"""The GPU report's counts, on programs small enough to count by hand. They need no GPU compiler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from benchmarks.gpu import budget, cards, environment, hlo, model, trips
from benchmarks.gpu.__main__ import main

KERNELS = """
%add (a: f64[], b: f64[]) -> f64[] {
  %a = f64[] parameter(0)
  %b = f64[] parameter(1)
  ROOT %sum = f64[] add(%a, %b)
}

%part (x: f64[10,100], i: s32[]) -> f64[10,100] {
  %x = f64[10,100]{1,0} parameter(0)
  %i = s32[] parameter(1)
  %row = f64[1,100]{1,0} dynamic-slice(%x, %i, %i), dynamic_slice_sizes={1,100}
  %e = f64[1,100]{1,0} exponential(%row)
  ROOT %put = f64[10,100]{1,0} dynamic-update-slice(%x, %e, %i, %i)
}

%bins (y: f64[4], j: s32[1000,1], z: f64[1000]) -> f64[4] {
  %y = f64[4]{0} parameter(0)
  %j = s32[1000,1]{1,0} parameter(1)
  %z = f64[1000]{0} parameter(2)
  ROOT %s = f64[4]{0} scatter(%y, %j, %z), index_vector_dim=1, to_apply=%add
}

ENTRY %main (x: f64[10,100], i: s32[], y: f64[4], j: s32[1000,1]) -> f64[4] {
  %x = f64[10,100]{1,0} parameter(0)
  %i = s32[] parameter(1)
  %y = f64[4]{0} parameter(2)
  %j = s32[1000,1]{1,0} parameter(3)
  %f = f64[10,100]{1,0} fusion(%x, %i), kind=kLoop, calls=%part
  %g = (f64[10,10]{1,0}, s8[4096]{0}) custom-call(%f, %f), custom_call_target="__cublas$gemm", \
backend_config={"dot_dimension_numbers":{"lhs_contracting_dimensions":["1"],"lhs_batch":[]}}
  %z = f64[1000]{0} bitcast(%f)
  ROOT %h = f64[4]{0} fusion(%y, %j, %z), kind=kInput, calls=%bins
}
"""


def test_the_work_of_kernels():
    part, product, scatter = model.steps(hlo.parse(KERNELS), trips.Counts())
    assert part.work == (800 + 4 + 800, 100 * hlo.OPERATIONS["exponential"], 0, 0, 0)
    assert product.work == (2 * 8000 + 800, 2 * 10 * 10 * 100, 0, 0, 0)
    assert scatter.work == (4000 + 8000 + 32, 1000, 0, 1000, 4)
    assert product.library == "__cublas$gemm"
    assert scatter.seconds(cards.H100) == pytest.approx(model.LAUNCH + 1000 / model.ATOMICS)


@jax.jit
def collatz(start):
    def step(n):
        return lax.cond(n % 2 == 0, lambda: jnp.sort(n // 2 + jnp.arange(3))[0], lambda: 3 * n + 1)

    return lax.while_loop(lambda n: n > 1, step, start)


def test_waits_follow_the_trips_of_a_run():
    """From 6 there are 8 steps, of which 6 halve, and from 4 there are 2 that halve."""
    starts = [np.array([6, 4])]
    program = jax.make_jaxpr(lambda x: lax.map(collatz, x))(*starts)
    counts = trips.counted(program, starts)
    loop, branch = sorted({site for site, _ in counts})
    assert [counts[loop, part] for part in (None, 0)] == [2, 10]
    assert [counts[branch, part] for part in (None, 0, 1)] == [10, 2, 8]

    compiled = jax.jit(trips.named(program)).lower(*starts).compile()
    assert compiled(*starts)[0].tolist() == [1, 1]
    steps = model.steps(hlo.parse(compiled.as_text()), counts)
    assert {x.site: x.waits for x in steps if x.waits} == {loop: 12, branch: 10}
    assert [x.runs for x in steps if x.instruction.opcode == "sort"] == [pytest.approx(8)]
    assert not any(step.assumed for step in steps)
    assert all(
        x.assumed for x in model.steps(hlo.parse(compiled.as_text()), trips.Counts()) if x.waits
    )


def test_loops_of_one_line_are_counted_apart():
    starts = [np.int64(6), np.int64(4)]
    program = jax.make_jaxpr(lambda a, b: collatz(a) + collatz(b))(*starts)
    counts = trips.counted(program, starts)
    assert sorted(n for (site, part), n in counts.items() if len(site) == 1 and part == 0) == [2, 8]


def test_the_budget(tmp_path):
    file, found = tmp_path / "budget.json", {"fit": {"loops": 5, "host waits": 40.0}}
    budget.write(found, file)
    assert not budget.excesses(found, file)
    assert len(budget.excesses({"fit": {"loops": 6, "host waits": 40}}, file)) == 1
    assert len(budget.excesses({"fit": {"loops": 5, "host waits": 50}}, file)) == 1


def test_the_check_skips_where_there_are_no_wheels(monkeypatch, capsys):
    monkeypatch.setattr(environment, "has_wheels", lambda: False)
    monkeypatch.setattr("sys.argv", ["gpu", "--check"])
    with pytest.raises(SystemExit) as stopped:
        main()
    assert stopped.value.code == 0
    assert capsys.readouterr().out.startswith("Skipped")
