"""The pages' templates, which escape all that is put into them."""

from functools import cache

import jinja2
import pandas as pd

from habsmc._version import __version__
from habsmc.report import palette, wording


@cache
def template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("habsmc.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    for words in ("percent", "level", "number", "day", "full_day", "period", "counted", "listed"):
        environment.filters[words] = getattr(wording, words)
    environment.tests["known"] = pd.notna
    environment.globals |= {"palette": palette, "version": __version__}
    return environment.get_template(name)
