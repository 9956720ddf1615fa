"""The quickest peer: a logistic regression, from a folder's toxin.csv to each stock's chance next week.

Its inputs are the stock, two yearly harmonics, and the last result with a fast and a slow average of those
before it. It calls none of habsmc.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special

LIMIT = 160


def inputs_of(table: pd.DataFrame) -> sparse.csr_array:
    """Return a row for each result, made only from the earlier results of its stock."""
    by_stock, angle = table.groupby("stock")["level"], 2 * np.pi * table["date"].dt.dayofyear / 365.25
    columns = [wave(order * angle) for order in (1, 2) for wave in (np.sin, np.cos)]
    columns += [by_stock.transform(lambda own, a=a: own.ewm(alpha=a).mean().shift()) for a in (1, 0.5, 0.1)]
    dense = np.nan_to_num(np.column_stack([np.ones(len(table)), *columns]))
    return sparse.csr_array(
        sparse.hstack([dense, sparse.csr_array(pd.get_dummies(table["stock"], dtype=float))])
    )


def fitted(inputs: sparse.csr_array, exceeded: np.ndarray) -> np.ndarray:
    """Return the coefficients, under a ridge penalty."""

    def loss(weights):
        score = inputs @ weights
        value = np.logaddexp(0, score).sum() - score @ exceeded + weights @ weights / 2
        return value, inputs.T @ (special.expit(score) - exceeded) + weights

    return optimize.minimize(loss, np.zeros(inputs.shape[1]), jac=True, method="L-BFGS-B").x


if __name__ == "__main__":
    past = pd.read_csv(Path(sys.argv[1], "toxin.csv"), parse_dates=["date"]).sort_values("date")
    result = pd.to_numeric(past.iloc[:, -1], errors="coerce").fillna(0)
    past = past.assign(stock=past["site"] + past["species"], level=np.log1p(result))
    coming = pd.DataFrame(
        {"stock": past["stock"].unique(), "date": past["date"].max() + pd.Timedelta(days=7)}
    )
    inputs = inputs_of(pd.concat([past, coming], ignore_index=True))
    chances = special.expit(
        inputs[len(past) :] @ fitted(inputs[: len(past)], (result >= LIMIT).to_numpy(float))
    )
    print(f"{len(chances)} stocks, of which {chances.sum():.1f} are expected to exceed")
