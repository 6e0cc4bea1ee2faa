"""Where each headline job spends its time, by Linux's `perf`."""

import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections import Counter

import jax

from benchmarks.speed.growth import JOBS
from benchmarks.timing import in_new_process

_SECONDS = 4
_LINE = re.compile(r"\s*([\d.]+)%\s+(.+?)\s+\[.\]\s+(.*)")
_ARITHMETIC = re.compile(r"Eigen|dnnl|xnn|ynn|gemm|lapack", re.IGNORECASE)
_TRAFFIC = re.compile(r"memcpy|memmove|memset|copy_|_page|rep_movs|fault|folio")


def _kind(library: str, symbol: str) -> str:
    if "JIT" in library or "blas" in library or _ARITHMETIC.search(symbol):
        return "compiled arithmetic"
    if _TRAFFIC.search(symbol):
        return "copying and paging"
    if "jax" in library:
        return "XLA's dispatch"
    return "Python and NumPy" if "python" in library else "the system"


def _shares(name: str) -> Counter[str]:
    run = JOBS[name](1)
    run()
    with tempfile.TemporaryDirectory() as folder:
        data = f"{folder}/perf.data"
        record = ["perf", "record", "-q", "-e", "cpu-clock", "-o", data, "-p", str(os.getpid())]
        with subprocess.Popen(record) as perf:
            time.sleep(1)  # perf gives up if a thread ends while it attaches
            end = time.monotonic() + _SECONDS
            while time.monotonic() < end:
                jax.block_until_ready(run())
            perf.send_signal(signal.SIGINT)
        report = ["perf", "report", "-q", "--stdio", "--sort", "dso,symbol", "-i", data]
        text = subprocess.run(report, check=True, capture_output=True, text=True).stdout
    shares = Counter[str]()
    for line in filter(None, map(_LINE.match, text.splitlines())):
        shares[_kind(line[2], line[3])] += float(line[1])
    return shares


def limits() -> None:
    if not shutil.which("perf"):
        print("The profiles need perf. On Debian: apt-get install linux-perf")
        return
    print("Shares of processor time, warm")
    for name in JOBS:
        shares = in_new_process(_shares, name)
        parts = (f"{kind} {share / shares.total():.0%}" for kind, share in shares.most_common())
        print(f"    {name}: {', '.join(parts)}", flush=True)
