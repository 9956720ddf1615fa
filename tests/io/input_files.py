"""Small studies written as files."""

import io
import warnings
import zipfile

import numpy as np
import openpyxl

from habsmc.io.readers.study_file import load_study
from habsmc.runtime.errors import HabsmcWarning

SITES = "site,x,y\nA,0,0\nB,1000,0\nC,2000,0\n"
HEADER = "site,date,concentration\n"


def write(folder, name, content):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def pick(rng, options):
    return options[rng.integers(len(options))]


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, text in files.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def workbook_bytes(rows, epoch=None):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(content)
    return content.getvalue()


def load(folder, keys=(), **files):
    """Each keyword names a section, and gives its file's content. Warnings are left in `notes`."""
    paths = {f"{section}.file": write(folder, f"{section}.csv", text).name for section, text in files.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HabsmcWarning)
        return load_study(write(folder, "study.toml", ""), paths | dict(keys))


def results(study):
    """(site, date, censor, value) for each sample, with None for a limit that is not known."""
    return [
        (
            study.sites.names[row.site],
            f"{row.date:%Y-%m-%d}",
            row.censor,
            None if np.isnan(row.value) else row.value,
        )
        for row in study.samples.itertuples()
    ]


def column_of(cells, separator=","):
    """A samples file with a row a day for each cell."""
    rows = [
        ["site", "date", "concentration"],
        *(["A", f"2024-01-{k + 1:02}", f'"{cell}"'] for k, cell in enumerate(cells)),
    ]
    return "\n".join(map(separator.join, rows))


def noted(study, text):
    return any(text in note for note in study.notes)


def dense(study, matrix=0):
    return study.transport.matrices[matrix].toarray()
