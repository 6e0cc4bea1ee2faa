from contextlib import contextmanager

import jax

from jaxmsm.batch import without_cache


@contextmanager
def compilations():
    """Yields a list that gains an entry whenever JAX lowers or compiles a program.

    The cache on disk is off meanwhile, since it would hide one.
    """
    seen = []

    def listen(event, _seconds, **details):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with without_cache():
            yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
