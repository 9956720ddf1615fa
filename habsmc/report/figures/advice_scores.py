"""What each rule advised in the zones that were then tested, and what the tests found."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from habsmc.advice.levels import ADVICE
from habsmc.report.figures.canvas import new_figure
from habsmc.report.palette import HIGH, INK, LOW, MUTED, UNSEEN, WATCHED

COLOURS = dict(zip(ADVICE, (HIGH[1], WATCHED, UNSEEN, LOW), strict=True))
# A bar narrower than this share has no room for its number.
LEAST_LABELLED = 0.05


def advice_scores_figure(scores: pd.DataFrame) -> Figure:
    """Draw `advice-scores.csv`. Good advice is red on the left, and blue on the right."""
    figure, (panels,) = new_figure(10, 3.2, 1, 2, sharey=True)
    exceeded = scores[[f"{advice}_exceeded" for advice in ADVICE]].to_numpy()
    clean = scores[list(ADVICE)].to_numpy() - exceeded
    rules = [rule.replace(" over ", "\nover ") for rule in scores["rule"]]
    for axes, counts, words in zip(panels, (exceeded, clean), ("exceeded", "were clean"), strict=True):
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        for column, advice in enumerate(ADVICE):
            style = {
                "color": COLOURS[advice],
                "edgecolor": MUTED,
                "linewidth": 0.4,
                "label": advice.capitalize(),
            }
            bars = axes.barh(rules, shares[:, column], left=shares[:, :column].sum(axis=1), **style)
            pairs = zip(counts[:, column], shares[:, column], strict=True)
            numbers = [f"{count:,}" * bool(share >= LEAST_LABELLED) for count, share in pairs]
            axes.bar_label(bars, numbers, label_type="center", fontsize=8, color=INK if column else "white")
        axes.set_title(
            f"Advice before the {counts[0].sum():,} zone-steps that {words}", loc="left", fontsize=10
        )
        axes.set(xlim=(0, 1), ylim=(len(rules) - 0.5, -0.5))
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure
