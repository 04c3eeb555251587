"""True distributions, and the textbook laws of one counter."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Law(NamedTuple):
    """``at`` maps columns of states, by name, to probabilities. Moments are over survivors."""

    at: Callable
    moments: dict
    mass: float = 1.0

    def distance(self, variables, states, probabilities):
        """The summed absolute error, with all that lies on states that were left out."""
        truth = self.at(dict(zip(variables, np.asarray(states, dtype=np.int64).T, strict=True)))
        return float(np.abs(probabilities - truth).sum() + abs(self.mass - truth.sum()))


def table(weights, mass=1.0, **columns):
    """A law in proportion to ``weights``, on the listed states."""
    weights = np.asarray(weights, dtype=float) / np.sum(weights)
    columns = {name: np.asarray(column, dtype=np.int64) for name, column in columns.items()}
    # One spare value in each variable takes all states beyond the table.
    shape = [column.max() + 2 for column in columns.values()]
    keys = np.ravel_multi_index(list(columns.values()), shape)
    order = np.argsort(keys)

    def at(states):
        wanted = np.ravel_multi_index([states[name] for name in columns], shape, mode="clip")
        rows = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        return mass * weights[rows] * (keys[rows] == wanted)

    return Law(at, {name: _moments(column, weights) for name, column in columns.items()}, mass)


def product(**marginals):
    """Independent counters, each with weights for 0, 1, 2 and so on."""
    parts = [table(p, **{name: np.arange(len(p))}) for name, p in marginals.items()]
    moments = {name: pair for part in parts for name, pair in part.moments.items()}
    return Law(lambda states: np.prod([part.at(states) for part in parts], axis=0), moments)


def thinned(law, survival):
    return Law(lambda states: survival * law.at(states), law.moments, survival * law.mass)


def _moments(values, weights):
    mean = float(np.sum(values * weights))
    return mean, float(np.sum((values - mean) ** 2 * weights))


def logs_from_ratios(ratios):
    """log p from the ratios p[k + 1] / p[k] of a law with one peak.

    Summing outwards from the peak keeps digits that differences of log-gammas would lose.
    """
    steps = np.log(ratios)
    peak = np.count_nonzero(steps > 0)
    logs = np.concatenate([-np.cumsum(steps[:peak][::-1])[::-1], [0], np.cumsum(steps[peak:])])
    return logs - np.log(np.exp(logs).sum())


def poisson(mean):
    return np.exp(logs_from_ratios(mean / np.arange(1, int(mean + 12 * mean**0.5 + 40))))


def binomial(trials, odds):
    """``odds`` is p / (1 - p), which keeps its digits at both ends."""
    k = np.arange(trials)
    return np.exp(logs_from_ratios(odds * (trials - k) / (k + 1)))


def negative_binomial(shape, ratio):
    k = np.arange(int((70 + 4 * shape) / (1 - ratio)))
    return np.exp(logs_from_ratios(ratio * (shape + k) / (k + 1)))


def geometric(ratio):
    return (1 - ratio) * ratio ** np.arange(int(70 / (1 - ratio)))
