"""Running compiled programs over blocks of work."""

from jaxmsm._tuning import tuning
from jaxmsm.batch._blas import one_blas_thread
from jaxmsm.batch._checkpoint import Checkpoint, saved_fingerprint
from jaxmsm.batch._devices import Devices, Job, ReplicateJob, call_budget, fits_in_call
from jaxmsm.batch._jobs import Dispatch, run_replicates, stream_job, stream_replicates
from jaxmsm.batch._platform import device_memory, map_batched, map_first
from jaxmsm.batch._program_cache import without_cache
from jaxmsm.batch._programs import compiled
from jaxmsm.batch._progress import progress_bar
from jaxmsm.batch._runner import joined, run_blocks, stream_blocks
