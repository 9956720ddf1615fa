"""The pages' templates, which escape all that is put into them."""

from contextlib import suppress
from functools import cache

import jinja2
import pandas as pd
from jinja2.bccache import Bucket

from habsmc._version import __version__
from habsmc.report import palette, wording
from habsmc.report.grounds import grounds, reopening_condition


class _TemplateCache(jinja2.FileSystemBytecodeCache):
    """Keeps compiled templates in a private temporary folder. A failure costs only a compilation."""

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(Exception):  # unpickling a damaged file can raise anything
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


def _compiled_templates() -> _TemplateCache | None:
    try:
        return _TemplateCache(pattern=f"habsmc-{__version__}-%s.cache")
    except (RuntimeError, OSError):  # there is no safe folder
        return None


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("habsmc.report"),
        bytecode_cache=_compiled_templates(),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    for words in (
        "percent",
        "level",
        "number",
        "day",
        "full_day",
        "period",
        "counted",
        "listed",
        "ended_sentence",
    ):
        environment.filters[words] = getattr(wording, words)
    environment.filters |= {"grounds": grounds, "reopening_condition": reopening_condition}
    environment.tests |= {"known": pd.notna, "past": wording.is_past}
    environment.globals |= {"palette": palette, "version": __version__}
    return environment


def template(name: str) -> jinja2.Template:
    return _environment().get_template(name)
