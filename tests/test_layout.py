import re
from pathlib import Path

import habsmc

LAYERS = [
    "cli",
    "workflow",
    "report",
    "io",
    "forecasting",
    "samplers",
    "filters",
    "moves",
    "model",
    "runtime",
]


def test_imports_run_one_way():
    root = Path(habsmc.__file__).parent
    assert {path.parent.name for path in root.glob("*/__init__.py")} == set(LAYERS)
    upward = [
        f"{path.relative_to(root)} imports {imported}"
        for depth, layer in enumerate(LAYERS)
        for path in (root / layer).rglob("*.py")
        for imported in re.findall(r"(?:from|import) habsmc\.(\w+)", path.read_text(encoding="utf-8"))
        if imported in LAYERS[:depth]
    ]
    assert upward == []
