"""The page and the printed summary of a supposed bloom."""

import pandas as pd

from habsmc.forecasting.spread import Spread
from habsmc.report.map_view import MOST_TILES, map_frames, map_view
from habsmc.report.outlook import Outlook
from habsmc.report.templating import template
from habsmc.report.wording import counted, full_day, number, percent

NO_CURRENTS = (
    "The study has no transport file, so this follows distance alone, and knows nothing of currents."
)


def reached_sites(spread: Spread) -> pd.DataFrame:
    """Return the arrivals at the other harvested sites whose risk is enough for a watch."""
    table = spread.arrivals[1:]
    return table[table["harvested"] & (table["risk"] >= spread.forecast.choices.watch_risk)]


def spread_words(spread: Spread) -> tuple[str, str]:
    """Return what is supposed, and what would follow, as a sentence each."""
    forecast, reached = spread.forecast, reached_sites(spread)
    source, choices = forecast.problem.sites.names[spread.bloom.site], forecast.choices
    supposed = (
        f"Suppose that {source} has {number(spread.bloom.level)} {choices.unit} on "
        f"{full_day(forecast.problem.last_day)}, and that the bloom is growing."
    )
    already = int((reached["usual_risk"] >= choices.watch_risk).sum())
    return supposed, (
        f"By {full_day(forecast.last_covered)}, {counted(len(reached), 'other site')} would have a chance of "
        f"{percent(choices.watch_risk)} or more of reaching {number(forecast.threshold)} {choices.unit}."
        + f" Without this bloom, {already:,} of them would too."
        * bool(already)
    )


def render_spread(spread: Spread, title: str) -> str:
    """Return `spread.html`."""
    outlook = Outlook(spread.forecast, None)
    view = map_view(outlook, [spread.bloom.site])
    return template("spread.html").render(
        view | {"view": view},
        title=title,
        source=outlook.names[spread.bloom.site],
        words=spread_words(spread),
        cautions=[NO_CURRENTS] * (spread.forecast.problem.transport_origin != "file"),
        rows=reached_sites(spread).to_dict("records"),
        tiles=outlook.by_urgency[:MOST_TILES].tolist(),
        frames=map_frames(outlook),
        toxin=None,
        seed=spread.forecast.seed,
    )
