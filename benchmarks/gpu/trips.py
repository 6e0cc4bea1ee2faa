"""How often each loop repeats and each branch is taken, from a run on the CPU.

A loop or branch is named after its line of source. Its site is that name, after the names of those
that enclose it. Sites are the same in a small run and a large one, and XLA keeps them as metadata.
"""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

import jaxmsm
from jaxmsm.batch import compiled

Site = tuple[str, ...]
Counts = Counter[tuple[Site, int | None]]
"""Arrivals at a site under None, a loop's trips under 0, and each branch under its index."""

_PACKAGE = str(Path(jaxmsm.__file__).parent)


def site_of(op_name: str) -> Site:
    return tuple(re.findall(r"site\[(.*?)\]", op_name))


def named(program: ClosedJaxpr) -> Callable[..., Any]:
    """The same computation, with each loop and branch in a scope that `site_of` reads."""
    return jaxpr_as_fun(_Rewriter((), lambda *_: [])(program))


def counted(program: ClosedJaxpr, arrays: list[Any]) -> Counts:
    counts = Counts()

    def counter(site: Site, part: int | None) -> list[Any]:
        return jax.make_jaxpr(
            lambda: jax.debug.callback(lambda: counts.update([(site, part)]))
        )().eqns

    run = jaxpr_as_fun(_Rewriter((), counter)(program))
    jax.block_until_ready(compiled()(lambda *x: run(*x))(*arrays))
    jax.effects_barrier()
    return counts


class _Rewriter:
    """Names the loops and branches within one site, and puts the equations of `counter` in them."""

    def __init__(self, site: Site, counter: Callable[[Site, int | None], list[Any]]) -> None:
        self.site, self.counter, self.lines = site, counter, Counter[str]()

    def __call__(self, value: Any, first: Any = ()) -> Any:
        """A jaxpr that begins with the equations `first`. Any other value is returned as it is."""
        if isinstance(value, ClosedJaxpr) and value.jaxpr is not value:
            inner = self(value.jaxpr, first)
            return value if inner is value.jaxpr else value.replace(jaxpr=inner)
        if not isinstance(value, Jaxpr):
            return value
        equations = list(first)
        for equation in value.eqns:
            if _depends_on_data(equation):
                equations += self._control_flow(equation)
            else:
                parts = {key: self(part) for key, part in equation.params.items()}
                equations.append(_with_parts(equation, parts))
        if list(map(id, equations)) == list(map(id, value.eqns)):
            return value
        added = {effect for equation in equations for effect in equation.effects}
        return value.replace(eqns=equations, effects=value.effects | added)

    def _control_flow(self, equation: Any) -> list[Any]:
        given, source, line = equation.params, equation.source_info, _line(equation)
        self.lines[line] += 1
        site = (*self.site, line if self.lines[line] == 1 else f"{line}-{self.lines[line]}")
        inner = _Rewriter(site, self.counter)
        if equation.primitive.name == "while":
            body = inner(given["body_jaxpr"], self.counter(site, 0))
            parts = {"cond_jaxpr": inner(given["cond_jaxpr"]), "body_jaxpr": body}
        else:
            branches = enumerate(given["branches"])
            parts = {"branches": tuple(inner(x, self.counter(site, i)) for i, x in branches)}
        scoped = source.replace(name_stack=source.name_stack.extend(f"site[{site[-1]}]"))
        return [*self.counter(site, None), _with_parts(equation, parts).replace(source_info=scoped)]


def _depends_on_data(equation: Any) -> bool:
    by_platform = equation.params.get("branches_platforms") is not None
    return equation.primitive.name in ("while", "cond") and not by_platform


def _line(equation: Any) -> str:
    frames = getattr(equation.source_info.traceback, "frames", [])
    own = (frame for frame in frames if frame.file_name.startswith(_PACKAGE))
    return next((f"{Path(x.file_name).stem}.{x.line_num}" for x in own), "elsewhere")


def _with_parts(equation: Any, parts: dict[str, Any]) -> Any:
    changed = {key: part for key, part in parts.items() if part is not equation.params[key]}
    if not changed:
        return equation
    added = {effect for part in jax.tree.leaves(changed) for effect in part.effects}
    return equation.replace(params=equation.params | changed, effects=equation.effects | added)
