"""Rates that depend on time. The family says where their features are."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from validation.audit.oracles.laws import product
from validation.audit.oracles.rates import evaluate, function

NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)


def integral(text, end, features):
    """Gauss panels over 0..end, with fine ones round each (centre, width)."""
    fine = [centre + width * np.arange(-12, 12.5, 0.5) for centre, width in features]
    edges = np.unique(np.concatenate([np.linspace(0, end, 101), *fine]).clip(0, end))
    half = np.diff(edges)[:, None] / 2
    return float(np.sum(half * WEIGHTS * evaluate(text, t=edges[:-1, None] + half * (1 + NODES))))


def _generator(chain, top):
    x = np.arange(top + 1.0)
    (_, up), (_, down) = chain.jumps
    up, down = function(up, "xt"), function(down, "xt")

    def matrix(t):
        rates = np.diag(up(x, t)[:-1], -1) + np.diag(down(x, t)[1:], 1)
        return rates - np.diag(rates.sum(axis=0))

    return matrix, (x == chain.start["x"]).astype(float)


def stepped(chain, top, edges):
    """A counter on 0..top whose rates are constant between the edges."""
    matrix, p = _generator(chain, top)
    for begin, end in pairwise(edges):
        p = expm(matrix((begin + end) / 2) * (end - begin)) @ p
    return product(x=p)


def smooth(chain, top, end):
    """A counter on 0..top whose rates have no narrow feature."""
    matrix, p = _generator(chain, top)
    run = solve_ivp(lambda t, p: matrix(t) @ p, (0, end), p, "DOP853", rtol=1e-13, atol=1e-15)
    return product(x=run.y[:, -1])
