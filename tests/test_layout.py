"""Imports run one way: down the layers, never between engines, and never in a circle."""

import ast
import graphlib
from pathlib import Path

import pytest

import habsmc

# Every folder, in the order in which imports may run. A folder's own files come where it is listed.
FOLDERS = [
    "cli",
    "workflow",
    *("report", "report/figures"),
    *("io/writers", "io/saved", "io/readers"),
    *("io/readers/samples", "io/readers/transport", "io/readers/currents", "io/readers/sites"),
    *("io/tables", "io"),
    "seasons",
    "advice",
    *("forecasting/backtest", "forecasting"),
    "engines",
    *("engines/events", "engines/events/samplers", "engines/events/filters", "engines/events/moves"),
    "engines/field",
    "engines/pool",
    "engines/toxin",
    "engines/custom",
    "drift",
    "mcmc",
    "simulation",
    "model",
    "study",
    *("runtime", "runtime/numba_internals"),
]
# These use what their parent folder holds for them to share. The test for circles still covers them.
SHARED_PARENTS = {"engines", "report", "io/readers", "runtime"}


def modules_of(root):
    """Each module's name, such as `io/atomic`, and its syntax tree."""
    return {
        path.relative_to(root).with_suffix("").as_posix(): ast.parse(path.read_text(encoding="utf-8"))
        for path in sorted(root.glob("*/**/*.py"))
    }


def imports_of(name, tree, modules):
    """The modules that it imports in any way, also inside functions and for type checking only."""
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = ["habsmc", *name.split("/")][: -node.level] if node.level else []
            source = ".".join([*base, *filter(None, [node.module])])
            found += [source, *(f"{source}.{alias.name}" for alias in node.names)]
    return {each.removeprefix("habsmc.").replace(".", "/") for each in found} & set(modules)


def folder_of(name):
    return name.rpartition("/")[0]


def engine_of(name):
    parts = name.split("/")
    return parts[1] if parts[0] == "engines" and len(parts) > 2 else None


def faults(root):
    modules = modules_of(root)
    if unlisted := {folder_of(name) for name in modules} - set(FOLDERS):
        return [f"{folder} is not listed" for folder in unlisted]
    graph, found = {name: imports_of(name, tree, modules) for name, tree in modules.items()}, []
    for name, imported in graph.items():
        for other in imported:
            here, there = folder_of(name), folder_of(other)
            shared = there in SHARED_PARENTS and here.startswith(there)
            if engine_of(other) and engine_of(name) not in (None, engine_of(other)):
                found.append(f"{name} imports another engine's {other}")
            elif engine_of(other) and not engine_of(name) and name != "engines/registry":
                found.append(f"{name} reaches past the registry for {other}")
            elif FOLDERS.index(there) < FOLDERS.index(here) and not shared:
                found.append(f"{name} imports upward, from {other}")
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        found.append(f"a circle: {error.args[1]}")
    return found


ROOT = Path(habsmc.__file__).parent


@pytest.mark.slow
def test_the_package_keeps_to_its_layout():
    assert faults(ROOT) == []
    assert {folder_of(name) for name in modules_of(ROOT)} == set(FOLDERS)


@pytest.mark.parametrize(
    ("files", "fault"),
    [
        ({"study/a": "from habsmc.model.b import x", "model/b": ""}, "upward"),
        ({"study/a": "def f():\n    from ..model import b", "model/b": ""}, "upward"),
        ({"engines/events/a": "import habsmc.engines.field.b", "engines/field/b": ""}, "another engine"),
        ({"workflow/a": "from habsmc.engines.field import b", "engines/field/b": ""}, "past the registry"),
        ({"model/a": "from habsmc.model.b import x", "model/b": "from .a import y"}, "circle"),
        ({"model/extra/a": ""}, "not listed"),
    ],
)
def test_a_breach_is_found(files, fault, tmp_path):
    for name, source in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{name}.py").write_text(source)
    (found,) = faults(tmp_path)
    assert fault in found
