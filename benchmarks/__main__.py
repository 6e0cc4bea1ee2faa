"""`python -m benchmarks [NAME ...]` runs the named benchmarks, or all of them."""

import platform
import sys

import jax

from benchmarks import peer
from benchmarks.speed import (
    ageing,
    biobank,
    cuts,
    effects,
    grid,
    growth,
    hidden,
    large,
    limits,
    markov,
    notebook,
    posteriors,
    running,
    screens,
    sets,
    startup,
    stepwise,
    studies,
)
from jaxmsm.batch import tuning, without_cache

BENCHMARKS = {
    "kernel": markov.kernel,
    "fits": markov.fits,
    "bootstrap": markov.bootstrap,
    "hidden": hidden.hidden,
    "replicates": studies.replicates,
    "unpooled": studies.unpooled,
    "paper": grid.paper,
    "large": large.large,
    "scale": markov.scale,
    "cuts": cuts.cuts,
    "won": stepwise.case_control,
    "pan": stepwise.noisy_covariate,
    "screen": screens.screen,
    "formats": biobank.formats,
    "screen-sizes": biobank.sizes,
    "screen-memory": screens.memory,
    "sets": sets.speed,
    "sets-memory": sets.memory,
    "permutations": screens.permutations,
    "ageing": ageing.ageing,
    "effects": effects.speed,
    "sampler": posteriors.sampler,
    "edits": notebook.edits,
    "grid": notebook.grid,
    "custom": notebook.custom,
    "own-jit": markov.own_jit,
    "startup": startup.startup,
    "growth": growth.growth,
    "limits": limits.limits,
    "runner": running.runner,
}


def main(names: list[str]) -> None:
    if unknown := set(names) - set(BENCHMARKS):
        raise SystemExit(
            f"No benchmark named {', '.join(unknown)}. Choose from {', '.join(BENCHMARKS)}."
        )
    msm = peer.rscript("-e", "cat(format(packageVersion('msm')))")
    print(
        f"{jax.local_device_count()} x {jax.devices()[0].device_kind} on {jax.default_backend()} "
        f"({platform.machine()}), {tuning().threads} threads; "
        f"Python {platform.python_version()}, JAX {jax.__version__}, msm {msm}\n"
    )
    with without_cache():
        for name in names or BENCHMARKS:
            BENCHMARKS[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
