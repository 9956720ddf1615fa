"""The program, and its list of commands. Each hands its arguments to the Python function of the same job."""

from collections.abc import Callable
from typing import Annotated

import typer
from typer import Option

import habsmc
from habsmc.cli import analysis, setting_up, weekly
from habsmc.cli.collecting import collect_rarely

COMMANDS: dict[str, Callable[..., None]] = {
    "demo": setting_up.demo,
    "init": setting_up.init,
    "transport": setting_up.transport,
    "check": setting_up.check,
    "simulate": setting_up.simulate,
    "forecast": weekly.forecast,
    "update": weekly.update,
    "overview": weekly.overview,
    "spread": weekly.spread,
    "history": weekly.history,
    "fit": analysis.fit,
    "filter": analysis.run_filter,
    "backtest": analysis.backtest,
    "compare": analysis.compare,
    "hotspots": analysis.hotspots,
    "pool": analysis.pool,
}

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"habsmc {habsmc.__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Forecast harmful algal blooms from sparse cell counts. Start with `habsmc demo` or `habsmc init`."""
    collect_rarely()


for name, command in COMMANDS.items():
    app.command(name)(command)
