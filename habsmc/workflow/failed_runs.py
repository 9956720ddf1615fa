"""A forecast that fails must not leave the earlier advice looking current."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from habsmc.io.readers.study_file import study_file_of
from habsmc.io.saved.source_file import FAILURE, read_source, record_failure
from habsmc.runtime.errors import InputError
from habsmc.study.programme import Programme
from habsmc.study.study import Study
from habsmc.workflow.arguments import Folder, StudyOrPath
from habsmc.workflow.overviewing import overview


@contextmanager
def noting_failure(folder: Folder, study: StudyOrPath) -> Iterator[None]:
    """If the block fails, mark the study's forecasts as stale, and make a programme's overview again."""
    try:
        yield
    except Exception as error:
        if folder is not None:
            path = study.path if isinstance(study, Study | Programme) else study_file_of(study)
            record_failure(Path(folder), path, error)
            if any(
                Path(folder, name, FAILURE).exists() for name in read_source(Path(folder)).get("hazards", ())
            ):
                with suppress(InputError):  # the first error is the one to report
                    overview(folder, out=folder)
        raise
