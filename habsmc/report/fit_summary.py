"""What `fit` prints of each kind of fit."""

from habsmc.engines.convergence import summary_table, verdict
from habsmc.engines.posterior import Fit
from habsmc.report.toxin_words import loss_sentences
from habsmc.study.series import CELLS, TOXIN

# What a sampler's details may hold that is worth printing.
PRINTED = {
    "dic": "DIC",
    "log_likelihood": "Mean log-likelihood of the samples",
    "full_grid_log_likelihood": "Mean log-likelihood of the full grid",
}


def _of_counts(fit: Fit) -> list[str]:
    details, (chains, draws) = fit.details, next(iter(fit.stats.values())).shape
    lines = [f"Fitted by {fit.method}: {chains} chains of {draws:,} draws. {fit.reason}", ""]
    if len(table := summary_table(fit).rename_axis(None)):
        formats = dict.fromkeys(table, "{:.4g}") | {"r_hat": "{:.3f}", "ess": "{:.0f}"}
        lines += [table.to_string(formatters={name: text.format for name, text in formats.items()}), ""]
    if isinstance(rates := details.get("acceptance"), dict):
        lines.append("Acceptance: " + ", ".join(f"{name} {rate:.2f}" for name, rate in rates.items()))
    return lines + [f"{label}: {details[key]:.1f}" for key, label in PRINTED.items() if details.get(key)]


def _of_toxin(fit: Fit) -> list[str]:
    return [f"Fitted {len(fit.samples):,} toxin results. {fit.reason}", *loss_sentences(fit)]


def describe_fit(fit: Fit) -> str:
    """Return how a fit was made, what it found, and its verdict."""
    return "\n".join([*{CELLS: _of_counts, TOXIN: _of_toxin}[fit.kind](fit), verdict(fit).text])
