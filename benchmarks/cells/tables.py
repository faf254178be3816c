"""Outcomes that no family describes, as tables of what a user can do."""

import csv
from typing import Any

import numpy as np
from scipy.stats import norm

from benchmarks import study
from trackstop.simulation.traffic import Table


def described(table: Table) -> dict[str, Any]:
    """The keys of a `Distribution` that is drawn from the table."""
    means = table.mean_of(table.values)
    return {"means": means, "variances": table.mean_of((table.values - means) ** 2), "table": table}


def baskets(prices: np.ndarray, *, mean: float, fee: float = 0.0) -> Table:
    """A user pays the `fee`, and on top one of their arm's `prices` [A, N], as often as `mean` needs."""
    buyers = mean / prices.mean(axis=1, keepdims=True)
    chances = np.hstack([1 - buyers, buyers.repeat(prices.shape[1], axis=1) / prices.shape[1]])
    return Table(chances=chances, values=fee + np.hstack([np.zeros(buyers.shape), prices]))


def hillstrom_spend(*, arms: int, cap: float = np.inf) -> Table:
    """The `spend` of Kevin Hillstrom's e-mail experiment (MineThatData, 2008), the same in all arms."""
    with (study.DATA / "hillstrom.csv").open(newline="") as file:
        spend = np.array([float(row["spend"]) for row in csv.DictReader(file)])
    values, users = np.unique(np.minimum(spend, cap), return_counts=True)
    return Table(chances=np.tile(users / len(spend), (arms, 1)), values=np.tile(values, (arms, 1)))


def skewed(count: int, spread: float) -> np.ndarray:
    """`count` equally likely values of a log-normal law, with a mean of 1."""
    values = np.exp(spread * norm.ppf((np.arange(count) + 0.5) / count))
    return values / values.mean()


def time_outs() -> Table:
    """Both arms take 300 ms on average. In the second, 0.5% of requests take 30 s and the rest are faster."""
    usual, late = skewed(20, 0.5), np.array([[0.0], [0.005]])
    values = np.hstack([usual * (300 - 30_000 * late) / (1 - late), np.full((2, 1), 30_000.0)])
    return Table(chances=np.hstack([(1 - late).repeat(len(usual), axis=1) / len(usual), late]), values=values)


def orders_and_revenue(buyers: list[float]) -> Table:
    """Revenue, paired with orders. Each arm has its own part of `buyers`, and the same revenue per order."""
    orders, prices = (grid.ravel() for grid in np.meshgrid([1, 1, 1, 2, 2, 5], 40 * skewed(8, 0.9)))
    part = np.array(buyers)[:, None]
    return Table(
        chances=np.hstack([1 - part, part.repeat(len(orders), axis=1) / len(orders)]),
        values=np.tile(np.append(0, orders * prices), (len(buyers), 1)),
        paired=np.tile(np.append(0.0, orders), (len(buyers), 1)),
        drifts_in_value=True,
    )


def rate_and_covariate(kind: str, lift: float = 0.0) -> Table:
    """A fifth of the users have spent 100 before, and convert at 20%. The others convert at 1.25%.

    `kind` says how that spend is spoilt. A rare huge value is 50,000, for one user in 20,000.
    """
    loyal, converts, struck = (grid.ravel() for grid in np.meshgrid([0, 1], [0, 1], [0, 1]))
    rates = np.outer([1, 1 + lift], np.where(loyal, 0.2, 0.0125))
    odds = {"rare huge values": 1 / 20_000, "lost for a tenth of one arm": 0.1}.get(kind, 1.0)
    chances = (
        np.where(loyal, 0.2, 0.8) * np.where(converts, rates, 1 - rates) * np.where(struck, odds, 1 - odds)
    )
    spend = 100.0 * loyal
    paired = {
        "sound": [spend, spend],
        "rare huge values": [np.where(struck, 50_000, spend)] * 2,
        "read after the exposure in one arm": [spend + 100 * converts, spend],
        "lost in one arm": [spend, 0 * spend],
        "lost for a tenth of one arm": [spend, spend * (1 - struck)],
    }[kind]
    return Table(chances=chances, values=np.tile(1.0 * converts, (2, 1)), paired=np.array(paired))


def spend_and_covariate(kind: str, *, arms: int) -> Table:
    """A user spends about their own usual amount. The covariate is that amount, spoilt as `kind` says."""
    # A second chance event spoils the covariate.
    odds = {"heavy-tailed": [0.9995, 0.0005]}.get(kind, [0.5, 0.5])
    usual, luck, spoilt = (grid.ravel() for grid in np.meshgrid(20 * skewed(10, 1), [0.3, 1, 1.7], [0, 1]))
    covariate = {
        "strong": usual,
        "useless": 40.0 * spoilt,
        "heavy-tailed": usual * (1 + 500 * spoilt),
        "missing for half": usual * (1 - spoilt),
    }[kind]
    chances = np.take(odds, spoilt)
    return Table(
        chances=np.tile(chances / chances.sum(), (arms, 1)),
        values=np.tile(usual * luck, (arms, 1)),
        paired=np.tile(covariate, (arms, 1)),
        drifts_in_value=True,
    )
