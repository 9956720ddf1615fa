"""Write docs/api.md from the docstrings of the public names. With --check, fail if it is out of date."""

import inspect
import re
import sys
from pathlib import Path

import habsmc

PAGE = Path(__file__).parents[1] / "docs/api.md"
HEAD = """# API reference

`scripts/api_reference.py` makes this page from the docstrings. [Python](python.md) says what each result
holds.

These arguments mean the same wherever a function's own entry does not describe them.
"""
SHARED = {
    "study": "A study or programme, or the path of its file.",
    "horizon": "The number of steps ahead; by default two weeks.",
    "until": "The last day whose samples are used; by default that of the last sample.",
    "out": "A folder for the results. Without one, nothing is written.",
    "seed": "The same seed gives the same result.",
    "threads": "The number of cores to use; by default all.",
    "scheduler": "The address of a Dask cluster.",
}
SHARED_LINES = "".join(f"- `{name}`: {text}\n" for name, text in SHARED.items())


def signature_of(name, function):
    """Return the call as a user writes it, without annotations."""
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    return f"{name}{inspect.Signature([each.replace(annotation=each.empty) for each in parameters])}"


def as_markdown(docstring):
    """Turn Args into a list without the shared arguments, and Returns and Raises into sentences."""
    text = re.sub(r"\n {8}", " ", docstring) + "\n"
    text = re.sub(
        r"^Returns:\n {4}(\w)", lambda found: f"Returns {found[1].lower()}", text, flags=re.MULTILINE
    )
    text = re.sub(r"^Raises:\n {4}(\w+): If", r"Raises `\1` if", text, flags=re.MULTILINE)
    text = re.sub(r"^ {4}(\w[\w, ]*):", r"- `\1`:", text, flags=re.MULTILINE)
    for line in SHARED_LINES.splitlines(keepends=True):
        text = text.replace(line, "")
    return re.sub(r"Args:\n+", "", text).replace("\n    ", "\n").strip()


def entry(name, value, level="##"):
    plain_class = name == "Study" or (inspect.isclass(value) and issubclass(value, Exception))
    call = "" if plain_class else f"`{signature_of(name, value)}`\n\n"
    text = inspect.getdoc(value).split("\n\n")[0] if plain_class else inspect.getdoc(value)
    return f"{level} {name}\n\n{call}{as_markdown(text)}\n"


def page():
    entries = [HEAD, SHARED_LINES]
    for name in habsmc.__all__:
        entries.append(entry(name, getattr(habsmc, name)))
        for method in ("update", "forecast", "history", "save") if name == "Tracker" else ():
            entries.append(entry(f"Tracker.{method}", getattr(habsmc.Tracker, method), "###"))
    return "\n".join(entries)


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page(), encoding="utf-8")
    elif PAGE.read_text(encoding="utf-8") != page():
        sys.exit("docs/api.md is out of date. Run scripts/api_reference.py.")
