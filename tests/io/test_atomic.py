import errno
import os
import signal
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from habsmc.io.atomic import PARTIAL, replacing
from habsmc.io.locking import LOCK_NAME, locked
from habsmc.io.saved.state_file import load_state, save_state
from habsmc.runtime.errors import InputError
from tests.io.saved_runs import assert_same, awkward_state

resource = pytest.importorskip("resource", reason="these tests use POSIX signals and limits")


@contextmanager
def running(code, *arguments):
    """A Python process, with pipes to and from it."""
    command = [sys.executable, "-u", "-c", textwrap.dedent(code), *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def write(path, text):
    with replacing(path) as temporary:
        temporary.write_text(text)


def test_the_new_file_appears_only_at_the_end(tmp_path):
    path = tmp_path / "new" / "table.csv"
    with replacing(path) as temporary:
        temporary.write_text("new")
        assert temporary.suffix == ".csv"
        assert not path.exists()
    assert path.read_text() == "new"
    assert list(path.parent.iterdir()) == [path]


def test_permissions_and_links_survive(tmp_path):
    real, link = tmp_path / "real.csv", tmp_path / "link.csv"
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    write(link, "new")
    assert link.is_symlink()
    assert (real.read_text(), real.stat().st_mode & 0o777) == ("new", 0o640)


@pytest.mark.parametrize(
    ("failure", "raised", "message"),
    [
        (
            OSError(errno.ENOSPC, "No space left on device"),
            InputError,
            r"a\.csv could not .* Free some space",
        ),
        (OSError(errno.EACCES, "Permission denied"), InputError, "folder that you may write to"),
        (KeyboardInterrupt(), KeyboardInterrupt, None),
    ],
)
def test_a_failed_write_leaves_the_old_file(tmp_path, failure, raised, message):
    path = tmp_path / "a.csv"
    path.write_text("old")
    with pytest.raises(raised, match=message), replacing(path) as temporary:
        temporary.write_text("ha")
        raise failure
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_file_in_place_of_the_folder_is_explained(tmp_path):
    (tmp_path / "results").touch()
    with pytest.raises(InputError, match="Check the path"):
        write(tmp_path / "results" / "a.csv", "new")
    with pytest.raises(InputError, match="Check the path"), locked(tmp_path / "results"):
        pass


def test_only_abandoned_leftovers_go_without_the_lock(tmp_path):
    abandoned, live = tmp_path / (PARTIAL + "1.nc"), tmp_path / (PARTIAL + "2.nc")
    live.touch()
    abandoned.touch()
    os.utime(abandoned, (0, 0))
    write(tmp_path / "a.csv", "new")
    assert live.exists()
    assert not abandoned.exists()


def test_running_out_of_room_leaves_the_old_state(tmp_path):
    path, limits = tmp_path / "state.nc", resource.getrlimit(resource.RLIMIT_FSIZE)
    save_state(awkward_state((1,)), path)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))  # the kernel now cuts writes short
    try:
        with pytest.raises(InputError, match="Free some space"):
            save_state(awkward_state((1, 2)), path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_same(load_state(path), awkward_state((1,)))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_a_process_killed_in_mid_write_leaves_the_old_state(tmp_path):
    path = tmp_path / "state.nc"
    save_state(awkward_state((1,)), path)
    # With SIGXFSZ at its default, the kernel kills the process when the file reaches 4,096 bytes.
    code = """
        import resource, signal, sys
        from habsmc.io.locking import locked
        from habsmc.io.saved.state_file import save_state
        from tests.io.saved_runs import awkward_state
        sys.dont_write_bytecode = True
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
        with locked(sys.argv[1]):
            save_state(awkward_state((1, 2)), sys.argv[2])
    """
    with running(code, tmp_path, path) as process:
        assert process.wait(120) == -signal.SIGXFSZ
    assert [leftover.stat().st_size for leftover in tmp_path.glob(PARTIAL + "*")] == [4096]
    with locked(tmp_path, wait_seconds=0):
        assert_same(load_state(path), awkward_state((1,)))
        assert {file.name for file in tmp_path.iterdir()} == {"state.nc", LOCK_NAME}


def test_a_second_command_is_told_to_wait_until_the_first_has_ended(tmp_path):
    code = """
        import sys
        from habsmc.io.locking import locked
        with locked(sys.argv[1]):
            print("holding")
            input()
    """
    with running(code, tmp_path) as process:
        assert process.stdout.readline() == "holding\n"
        with pytest.raises(InputError, match="Another habsmc command"), locked(tmp_path, wait_seconds=0.1):
            pass
        process.kill()
        with locked(tmp_path):
            assert process.wait() == -signal.SIGKILL


def test_two_processes_lose_no_update(tmp_path):
    path = tmp_path / "count.txt"
    path.write_text("0")
    code = """
        import pathlib, sys, time
        from habsmc.io.atomic import replacing
        from habsmc.io.locking import locked
        path = pathlib.Path(sys.argv[1])
        print("ready")
        input()
        for _ in range(20):
            with locked(path.parent, wait_seconds=60), replacing(path) as temporary:
                count = int(path.read_text())
                time.sleep(0.005)
                temporary.write_text(str(count + 1))
    """
    with running(code, path) as first, running(code, path) as second:
        assert first.stdout.readline() == second.stdout.readline() == "ready\n"
        for process in (first, second):
            print(file=process.stdin, flush=True)
        assert first.wait(120) == second.wait(120) == 0
    assert path.read_text() == "40"


def test_locks_nest_in_a_thread_and_keep_other_threads_out(tmp_path):
    def enter():
        with locked(tmp_path, wait_seconds=0):
            pass

    with locked(tmp_path), replacing(tmp_path / "a.csv") as temporary, ThreadPoolExecutor(1) as pool:
        temporary.write_text("new")
        enter()
        assert isinstance(pool.submit(enter).exception(), InputError)
    assert (tmp_path / "a.csv").read_text() == "new"
