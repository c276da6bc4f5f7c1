"""`make fuzz`: the targets under atheris and the sanitizers, from a frozen copy of the source."""

import argparse
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import atheris

from tests.fuzz import sanitizers
from tests.fuzz.targets import TARGETS


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"of {', '.join(TARGETS)} (default: all)")
    parser.add_argument("--seconds", type=int, default=600, help="for each target (600)")
    parser.add_argument("--jobs", type=int, default=2, help="targets at a time (2)")
    parser.add_argument("--output", type=Path, default=sanitizers.ROOT / "build/fuzz", help="corpora, logs, findings")
    arguments = parser.parse_args()
    if unknown := set(arguments.targets) - TARGETS.keys():
        parser.error(f"no such target: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory(prefix="miax-bridge-fuzz-") as copy, ThreadPoolExecutor(arguments.jobs) as pool:
        environment = sanitizers.build(Path(copy), str(Path(atheris.path(), "asan_with_fuzzer.so")))
        runs = [
            pool.submit(_fuzz, name, arguments.output.resolve() / name, arguments.seconds, environment)
            for name in arguments.targets or TARGETS
        ]
        return 0 if all(run.result() for run in runs) else 1


def _fuzz(name: str, folder: Path, seconds: int, environment: dict[str, str]) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    for old in folder.glob("finding-*"):
        old.replace(folder / "corpus" / old.name)  # Found again at once, unless it is fixed.
    options = [f"-max_total_time={seconds}", "-max_len=2048", "-len_control=20", "-print_final_stats=1"]
    options += ["-timeout=120", "-report_slow_units=120"]  # By the wall clock, so generous.
    with (folder / "log").open("w") as log:
        command = [sys.executable, "-m", "tests.fuzz.guided", name, str(folder), *options]
        status = subprocess.call(command, cwd=environment["PYTHONPATH"], env=environment, stdout=log, stderr=log)
    executions = re.findall(r"number_of_executed_units: (\d+)", (folder / "log").read_text(errors="replace"))
    findings = [path.name for path in folder.glob("finding-*")]
    print(
        f"{name}: {sum(map(int, executions)):,} executions, exit {status}, findings in {folder}: {findings}", flush=True
    )
    return not (status or findings)


if __name__ == "__main__":
    sys.exit(main())
