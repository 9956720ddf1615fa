"""Running a job on each hazard of a programme, so that one's failure leaves the others standing."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, Generic, TypeVar

from habsmc.io.locking import locked
from habsmc.io.saved.source_file import claim_for_programme
from habsmc.runtime.errors import InputError, concerning, warn
from habsmc.study.programme import Programme, joined_errors
from habsmc.study.series import SERIES_KINDS
from habsmc.study.study import Study
from habsmc.workflow.arguments import Folder
from habsmc.workflow.outputs import POSTERIOR, STATE

Result = TypeVar("Result")


@dataclass(frozen=True, repr=False)
class ProgrammeResult(Generic[Result]):
    """What a job gives for a programme.

    hazards   by name, what the job gives for a study of that hazard alone
    failures  the error of each hazard that has no result
    """

    hazards: Mapping[str, Result]
    failures: Mapping[str, Exception]

    def as_dict(self) -> dict[str, Any]:
        results: Mapping[str, Any] = self.hazards
        return {
            "hazards": {name: result.as_dict() for name, result in results.items()},
            "failures": {name: str(error) for name, error in self.failures.items()},
        }

    def __repr__(self) -> str:
        blocks = [f"[{name}]\n{result!r}" for name, result in self.hazards.items()]
        return "\n\n".join(blocks + [f"[{name}]\nFailed: {error}" for name, error in self.failures.items()])


def hazard_folder(folder: Folder, name: str) -> Path | None:
    return None if folder is None else Path(folder, name)


def saved_hazards(folder: Path) -> list[str]:
    """Return the names of the folders within a programme's results that hold a saved state or fit."""
    own = [kind.folder for kind in SERIES_KINDS]
    files = [Path(inner, name) for inner in own for name in (STATE, POSTERIOR)]
    found = (path for path in sorted(folder.glob("*")) if any((path / file).is_file() for file in files))
    return [path.name for path in found if path.name not in own]


def attempt_each(
    programme: Programme, job: Callable[[str, Study], Result], folder: Folder = None, at_once: int = 1
) -> ProgrammeResult[Result]:
    """Run `job(name, study)` on each hazard, `at_once` at a time, and collect every result and error.

    With a `folder`, that is first marked as the programme's. Raises `InputError` if it is another study's.
    """
    if folder is not None:
        with locked(folder):
            claim_for_programme(Path(folder), programme)

    def attempt(name: str) -> Result | Exception:
        try:
            with concerning(name):
                return job(name, programme.hazards[name])
        except Exception as error:  # `settled` raises any that is not the user's to mend
            return error

    names = list(programme.hazards)
    if min(at_once, len(names)) <= 1:
        outcomes = list(map(attempt, names))
    else:  # unlike an executor's threads, these do not hold up an interrupt
        with ThreadPool(min(at_once, len(names))) as pool:
            outcomes = pool.map(attempt, names, chunksize=1)
    found: dict[str, Any] = {**programme.failures, **dict(zip(names, outcomes, strict=True))}
    failures = {name: found[name] for name in programme.names if isinstance(found.get(name), Exception)}
    return ProgrammeResult({name: found[name] for name in names if name not in failures}, failures)


def settled(result: ProgrammeResult[Result]) -> ProgrammeResult[Result]:
    """Return the result, with a warning for each failure.

    Raises `InputError` if every hazard failed, and any error that is not about the input or the files.
    """
    for error in result.failures.values():
        if not isinstance(error, InputError | OSError):
            raise error
    if not result.hazards:
        raise joined_errors(result.failures)
    for name in result.failures:
        warn(f"{name} has failed, and has no new results. The other hazards went on.")
    return result


def each_hazard(
    programme: Programme, job: Callable[[str, Study], Result], folder: Folder = None, at_once: int = 1
) -> ProgrammeResult[Result]:
    """Return the `settled` result of `attempt_each`."""
    return settled(attempt_each(programme, job, folder, at_once))
