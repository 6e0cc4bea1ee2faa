"""XLA's GPU compiler, installed in a folder of its own on top of the current environment."""

import os
import platform
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

BUILD = Path(__file__).parents[2] / "build"


def has_wheels() -> bool:
    machine, library = platform.machine(), platform.libc_ver()[0]
    return sys.platform == "linux" and machine in ("x86_64", "aarch64") and library == "glibc"


def activate() -> None:
    """Installs the compiler if it is absent. It must be called before JAX is imported."""
    jaxlib, python = version("jaxlib"), platform.python_version()
    folder = BUILD / "gpu-env" / f"jaxlib-{jaxlib}-python-{python}"
    if not folder.exists():
        _install(folder, jaxlib)
    toolkit = folder / "nvidia" / "cu13"
    sys.path.insert(0, str(folder))
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # of libraries that only a run needs
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    os.environ["PATH"] = f"{toolkit / 'bin'}{os.pathsep}{os.environ.get('PATH', '')}"
    flags = os.environ.get("XLA_FLAGS", "")
    os.environ["XLA_FLAGS"] = f'--xla_gpu_cuda_data_dir="{toolkit}" {flags}'


def _install(folder: Path, jaxlib: str) -> None:
    """The last two packages hold ptxas and libdevice."""
    packages = (
        f"jax-cuda13-plugin=={jaxlib}",
        f"jax-cuda13-pjrt=={jaxlib}",
        "nvidia-cuda-nvcc>=13,<14",
        "nvidia-nvvm>=13,<14",
    )
    print(f"Installing XLA's GPU compiler in {folder}", file=sys.stderr, flush=True)
    partial = folder.with_name("partial")
    shutil.rmtree(partial, ignore_errors=True)
    pip = (sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check")
    if subprocess.run([*pip, "--no-deps", "--target", partial, *packages], check=False).returncode:
        raise SystemExit(f"pip could not install {', '.join(packages)}.")
    partial.rename(folder)
