"""A compile cache that was cut short or cannot be read costs a compilation, and no more."""

import pytest
from numba.core import event

from habsmc.runtime.compiling import inplace_kernel

SOURCE = "def double(x):\n    return 2 * x\n"


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Runs one kernel as a new process would, and says whether it came from the cache."""
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    path = tmp_path / "doubling.py"
    path.write_text(SOURCE)

    def run():
        names = {"__name__": "habsmc"}
        exec(compile(SOURCE, path, "exec"), names)
        double = inplace_kernel(names["double"])
        with event.install_recorder("numba:compile") as compilations:
            assert double(21) == 42
        return not compilations.buffer

    assert not run()
    return run


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: bytes(len(data))],
    ids=["empty", "cut short", "zeros"],
)
def test_a_damaged_file_is_replaced(tmp_path, start, suffix, damage):
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [start(), start()] == [False, True]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_file_that_can_be_neither_read_nor_replaced_is_passed_over(tmp_path, start, suffix):
    [path] = tmp_path.rglob(f"*.{suffix}")
    path.unlink()
    path.mkdir()  # permissions do not stop root, but a folder in the file's place stops anyone
    assert not start()
