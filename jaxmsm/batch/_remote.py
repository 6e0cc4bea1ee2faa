"""A job as it is sent to another process, and how that process runs its blocks."""

import hashlib
import pickle
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxmsm._errors import InputError, installing
from jaxmsm.batch._devices import Devices, Done, on_host

_KEPT = 4  # jobs that a worker remembers, with their compiled programs
_held: dict[str, Devices] = {}
_lock = threading.Lock()
LOST = (
    "A worker was lost, perhaps for want of memory. Run it again: checkpoint= keeps finished work."
)


class Workers(NamedTuple):
    """`submit` gives a future of a block's `Done`; `lanes`, how many can run at once."""

    submit: Callable[[Any], Any]
    lanes: Callable[[], int]


class PickledJob(NamedTuple):
    """A pickled job, which only this program's own workers unpickle."""

    name: str
    content: bytes | None

    @classmethod
    def of(cls, local: Devices) -> "PickledJob":
        try:
            from cloudpickle import dumps
        except ImportError:
            dumps = pickle.dumps
        try:
            content = dumps((on_host(local.job), local.memory, local.most))
        except (AttributeError, TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"Your function cannot be sent to workers ({error}). Define it at the top of a "
                f"module, or for a lambda {installing('cluster')}."
            ) from error
        return cls(hashlib.sha256(content).hexdigest(), content)


def run_block(job: PickledJob, block: Any) -> Done | None:
    """In a worker. None if it lacks the job, and was sent only its name."""
    with _lock:
        devices = _held.pop(job.name, None)
        if devices is None and job.content is None:
            return None
        _held[job.name] = devices = devices or Devices(*pickle.loads(job.content or b""))
        for name in list(_held)[:-_KEPT]:
            del _held[name]
    return devices(block)
