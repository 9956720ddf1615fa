"""Forecast harmful algal blooms by sequential Monte Carlo.

The names in `__all__` are the public interface. All the submodules are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from habsmc._version import __version__ as __version__

if TYPE_CHECKING:
    from habsmc.engines.custom.parts import draw_onsets, mass_equation
    from habsmc.io.readers.in_memory import make_study
    from habsmc.io.readers.study_file import load_study
    from habsmc.io.readers.user_model import Model
    from habsmc.runtime.errors import HabsmcWarning, InputError
    from habsmc.study.study import Study
    from habsmc.workflow.backtesting import backtest
    from habsmc.workflow.checking import check
    from habsmc.workflow.comparing import compare
    from habsmc.workflow.demonstration import demo
    from habsmc.workflow.drafting import draft_study
    from habsmc.workflow.filtering import run_filter
    from habsmc.workflow.fitting import fit, load_fit
    from habsmc.workflow.overviewing import overview
    from habsmc.workflow.past_seasons import hotspots, pool
    from habsmc.workflow.simulating import simulate
    from habsmc.workflow.spreading import spread
    from habsmc.workflow.tracker import Tracker, forecast, history
    from habsmc.workflow.transporting import transport

__all__ = [
    "HabsmcWarning",
    "InputError",
    "Model",
    "Study",
    "Tracker",
    "backtest",
    "check",
    "compare",
    "demo",
    "draft_study",
    "draw_onsets",
    "fit",
    "forecast",
    "history",
    "hotspots",
    "load_fit",
    "load_study",
    "make_study",
    "mass_equation",
    "overview",
    "pool",
    "run_filter",
    "simulate",
    "spread",
    "transport",
]

# Each name is imported on first use, so that a command loads only what it needs.
_HOMES = {
    "HabsmcWarning": "runtime.errors",
    "InputError": "runtime.errors",
    "Model": "io.readers.user_model",
    "Study": "study.study",
    "Tracker": "workflow.tracker",
    "backtest": "workflow.backtesting",
    "check": "workflow.checking",
    "compare": "workflow.comparing",
    "demo": "workflow.demonstration",
    "draft_study": "workflow.drafting",
    "draw_onsets": "engines.custom.parts",
    "fit": "workflow.fitting",
    "forecast": "workflow.tracker",
    "history": "workflow.tracker",
    "hotspots": "workflow.past_seasons",
    "load_fit": "workflow.fitting",
    "load_study": "io.readers.study_file",
    "make_study": "io.readers.in_memory",
    "mass_equation": "engines.custom.parts",
    "overview": "workflow.overviewing",
    "pool": "workflow.past_seasons",
    "run_filter": "workflow.filtering",
    "simulate": "workflow.simulating",
    "spread": "workflow.spreading",
    "transport": "workflow.transporting",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'habsmc' has no attribute '{name}'")
    return getattr(import_module(f"habsmc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
