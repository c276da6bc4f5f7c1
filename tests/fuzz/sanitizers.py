"""A copy of the source whose compiled module is built under AddressSanitizer and UBSan."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

# The flags are for compiling alone: the runtime is preloaded, and atheris needs its own.
_SETUP = """
from Cython.Build import cythonize
from setuptools import Extension, setup

flags = ["-O0", "-g1", "-fno-wrapv", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
module = Extension("bridge.native._compiled", ["bridge/native/_compiled.pyx"], extra_compile_args=flags)
setup(packages=[], ext_modules=cythonize(module, quiet=True))
"""


def gcc_runtime() -> str:
    commands = (["gcc", f"-print-file-name={name}"] for name in ("libasan.so", "libubsan.so"))
    return " ".join(subprocess.check_output(command, text=True).strip() for command in commands)


def build(directory: Path, runtime: str) -> dict[str, str]:
    """Returns the environment in which to run Python there."""
    for name in ("bridge", "tests"):
        shutil.copytree(ROOT / name, directory / name, ignore=shutil.ignore_patterns("*.so", "*.c", "__pycache__"))
    command = [sys.executable, "-c", _SETUP, "--quiet", "build_ext", "--inplace"]
    subprocess.run(command, cwd=directory, env=os.environ | {"CC": "gcc"}, check=True, timeout=900)
    return os.environ | {
        "LD_PRELOAD": runtime,
        "PYTHONMALLOC": "malloc",  # Python's own allocator would hide overruns.
        "PYTHONPATH": str(directory),
        "MIAX_BRIDGE_PURE_PYTHON": "0",
        "ASAN_OPTIONS": "detect_leaks=0:abort_on_error=1:malloc_context_size=0:quarantine_size_mb=16",
        "UBSAN_OPTIONS": "print_stacktrace=1:abort_on_error=1",
    }
