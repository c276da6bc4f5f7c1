"""The earlier releases, installed from git history. `python -m tests.releases.installed` installs them all.

Each gets a virtual environment of its own under `.venv/releases/`, which borrows the dependencies of the one that runs
the tests. So an install needs no network.
"""

import fcntl
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


class MissingRelease(Exception):
    """This copy of the source lacks the release's commit, as a tarball or a shallow clone does."""


@dataclass(frozen=True)
class Release:
    version: str
    commit: str

    @property
    def directory(self) -> Path:
        return ROOT / ".venv" / "releases" / self.commit

    @property
    def source(self) -> Path:
        """The commit's files, of which the chart is not in the package."""
        return self.directory / "source"

    @property
    def python(self) -> list[str]:
        """Without -P, Python would import `bridge` from the working directory, and so run this tree instead."""
        return [str(self.directory / "bin" / "python"), "-P"]

    @property
    def command(self) -> list[str]:
        return [*self.python, "-m", "bridge"]

    def install(self) -> "Release":
        """Does nothing if it is installed already. An install that was interrupted starts again."""
        self.directory.parent.mkdir(parents=True, exist_ok=True)
        finished = self.directory / ".installed"
        with self.directory.with_suffix(".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not finished.exists():
                self._build(self._archive())
                finished.touch()
        return self

    def _archive(self) -> bytes:
        if shutil.which("git"):
            result = subprocess.run(["git", "archive", self.commit], cwd=ROOT, capture_output=True)
            if result.returncode == 0:
                return result.stdout
        raise MissingRelease(
            f"release {self.version} is commit {self.commit[:7]}, which git cannot find here: "
            "use a full clone, or run `git fetch --unshallow`"
        )

    def _build(self, archive: bytes) -> None:
        print(f"Installing release {self.version} into {self.directory.relative_to(ROOT)}", file=sys.stderr)
        venv.create(self.directory, clear=True, symlinks=True)
        self.source.mkdir()
        subprocess.run(["tar", "-x", "-C", self.source], input=archive, check=True)
        packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(self.directory)}))
        offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
        subprocess.run(
            [sys.executable, "-P", "-m", "pip", "install", "--quiet", *offline, "--target", packages, self.source],
            env=os.environ | {"CFLAGS": "-O0 -g0"},  # No test times a release, and this builds much sooner.
            check=True,
        )
        # Python reads no .pth files in a directory that is added so, which keeps this tree's editable install out.
        (packages / "dependencies.pth").write_text(f"{sysconfig.get_path('purelib')}\n")


# Every release that this one must work with, oldest first. A new release is one more line.
RELEASES = [
    Release("0.1.0", "bafce53d6a57da688fbb0adc7d8ad117d93a090b"),
]


def named(name: str) -> Release:
    """By its version, or by the start of its commit."""
    for release in RELEASES:
        if name == release.version or (len(name) >= 7 and release.commit.startswith(name)):
            return release
    raise LookupError(f"there is no release {name!r}; there are {', '.join(one.version for one in RELEASES)}")


def main() -> int:
    """A missing release is only reported, except in CI."""
    status = 0
    for release in RELEASES:
        try:
            release.install()
        except MissingRelease as error:
            print(f"The tests of tests/releases cannot all run: {error}", file=sys.stderr)
            status = 1 if os.environ.get("CI") else 0
    return status


if __name__ == "__main__":
    sys.exit(main())
