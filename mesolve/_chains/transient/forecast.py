"""Refusing a run early, where its mean drift shows that it cannot be finished."""

import math
from itertools import islice

import numpy as np

from mesolve._chains.proofs.escape import find_escape
from mesolve._chains.proofs.region import Region
from mesolve._chains.space.chain import Chain
from mesolve._chains.space.mean_drift import HUGE, paths
from mesolve._linalg.expm.ledger import Ledger
from mesolve._support.arrays import Floats
from mesolve._support.errors import ModelError

_STEPS = 400
_TERMS = 100  # updates for each state, at the least, to carry a distribution by its own width
_TRUSTED = 0.7  # of the time that is left; the path's rough steps run ahead of exponential growth


def require_reach(
    chain: Chain, weights: Floats, time: float, stop: float, allowed: float, ledger: Ledger
) -> None:
    """Follow the fastest state that has more than ``allowed`` of the probability at its heels."""
    process, order = chain.space.process, np.argsort(-chain.out * ~chain.vanishing)
    if process.matrix is not None or process.events or not weights.any():
        return
    state = chain.states[order[np.searchsorted(weights[order].cumsum()[:-1], 100 * allowed)]]
    moving, unbounded = np.ones((1, len(process.jumps)), bool), np.full(len(state), np.inf)
    end, furthest = time + _TRUSTED * (stop - time), np.zeros(len(state))
    for times, states, _ in islice(
        paths(process, state[None].astype(float), moving, unbounded, time), _STEPS
    ):
        if times[0] > end or process.meets(process.until, np.rint(states))[0]:
            break
        furthest = np.maximum(furthest, np.abs(states[0] - state))
        if states.max() >= HUGE:
            region = Region(process, state[None], times=(time, stop))
            if (escape := find_escape(region, chain.space)) and escape.explodes():
                raise ModelError(
                    f"the process explodes: {escape.variable} can reach infinity in a finite "
                    f"time, from about t = {time:.3g} on. Slow its growth, or end it with until"
                )
            break
    # Even a long step carries a distribution only a few widths, which grow as a square root.
    distance, name = furthest.max(), process.variables[np.argmax(furthest)]
    steps = distance / max(np.abs(process.mean_changes(state[None] + furthest)).max(initial=0), 1)
    work = _TERMS * math.sqrt(steps) * max(len(chain), 10 * math.sqrt(steps))
    ledger.budget.check_work(
        work, f"following {name} beyond {distance:.0e}", "earlier times can be had"
    )
