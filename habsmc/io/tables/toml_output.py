"""Values as a study file spells them."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any


def toml_value(value: Any) -> str:
    """Return a value as TOML on one line, with tables inline."""
    if isinstance(value, Mapping):
        keys = [key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else toml_value(key) for key in value]
        pairs = [f"{key} = {toml_value(item)}" for key, item in zip(keys, value.values(), strict=True)]
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    if isinstance(value, str | Path):
        return json.dumps(str(value), ensure_ascii=False)
    return str(value).lower() if isinstance(value, bool) else str(value)
