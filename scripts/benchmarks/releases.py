"""The present code and an earlier release, each run in processes of its own."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from benchmarks.measuring import megabytes

ROOT = Path(__file__).resolve().parents[2]
PROBE = Path(__file__).with_name("probe.py")


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s ({self.cpu_seconds:.1f} s of CPU), {self.peak:.0f} MB"


@dataclass(frozen=True)
class Release:
    """`folder` holds the package. Its commands go without the environment variables in `unset`."""

    name: str
    folder: Path
    unset: tuple[str, ...] = ()

    def _start(self, *arguments, cache: str | None = None, unset=(), **options) -> subprocess.Popen:
        settings = {name: value for name, value in os.environ.items() if name not in unset}
        settings["PYTHONPATH"] = os.pathsep.join(filter(None, [str(self.folder), settings.get("PYTHONPATH")]))
        if cache is not None:
            settings |= {"NUMBA_CACHE_DIR": cache, "NUMBA_CACHE_LOCATOR_CLASSES": "", "TMPDIR": cache}
        # -P keeps the working folder, which may hold another release, off the path.
        return subprocess.Popen([sys.executable, "-P", *map(str, arguments)], env=settings, **options)

    def run(self, *arguments, cold: bool = False, cache: str | None = None) -> Cost:
        """A command of habsmc; if `cold`, with no compiled code in its cache. `cache` names that folder."""
        with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryDirectory() as empty:
            started = time.perf_counter()
            process = self._start(
                "-m",
                "habsmc",
                *arguments,
                cache=empty if cold else cache,
                unset=self.unset,
                stdout=output,
                stderr=output,
            )
            _, status, usage = os.wait4(process.pid, 0)
            seconds, process.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
            if process.returncode:
                output.seek(0)
                raise RuntimeError(f"habsmc {arguments[0]} failed in {self.name}:\n{output.read()}")
        return Cost(seconds, usage.ru_utime + usage.ru_stime, megabytes(usage))

    @contextmanager
    def probe(self, *arguments):
        """Start a job of `probe.py`. Gives a function that runs it once, for its CPU seconds and result."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        with self._start(PROBE, *arguments, **pipes) as process:

            def answer() -> str:
                if not (line := process.stdout.readline()):
                    raise RuntimeError(f"The probe {arguments[0]} failed in {self.name}.")
                return line

            def run() -> list[float]:
                print(file=process.stdin)
                return [float(word) for word in answer().split()]

            if Path(found := answer().strip()) != self.folder / "habsmc":
                raise RuntimeError(f"{self.name} should be in {self.folder}, but {found} was imported.")
            yield run


# The benchmark keeps BLAS to one thread, which helps the earlier release. These commands run as users' do.
PRESENT = Release("now", ROOT, unset=("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"))


@contextmanager
def earlier_release(where: str) -> Iterator[Release]:
    """From a folder that holds a checkout, or else from this repository at that revision."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(where).resolve()
        if not (folder / "habsmc").is_dir():
            folder = Path(scratch).resolve()
            command = ["git", "archive", "--output", folder / "release.zip", where, "habsmc"]
            if subprocess.run(command, cwd=ROOT).returncode:
                raise SystemExit(f"--earlier {where} is neither a checkout of habsmc nor a revision of it.")
            zipfile.ZipFile(folder / "release.zip").extractall(folder)
        for package in (folder / "habsmc", ROOT / "habsmc"):
            compileall.compile_dir(package, quiet=1)  # as installing does
        yield Release("earlier", folder)
