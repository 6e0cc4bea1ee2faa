"""A long-lived process does not run out of room for compiled programs."""

import jax

from jaxmsm.batch import _programs, compiled


def test_programs_are_cleared_once_when_maps_run_short(monkeypatch):
    used, cleared = [0.5], []
    monkeypatch.setattr(_programs, "_memory_maps", _programs._MemoryMaps())
    monkeypatch.setattr(_programs, "maps_used", lambda: used[0])
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(used[0]))
    power = compiled("n")(lambda x, n: x**n)
    for n, share in enumerate([0.5, 0.7, 0.85, 0.85, 0.86, 0.86]):
        used[0] = share
        assert power(2.0, n=n) == 2**n
    assert cleared == [0.85]
