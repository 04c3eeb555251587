"""The law of any process over time."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mesolve._chains.rows import find
from mesolve._chains.schedule import frozen, switch_times
from mesolve._chains.settle import difference, distribution
from mesolve._chains.window import Snapshot, Window
from mesolve._linalg.propagator import UNIFORMIZATION, Ledger, Outcome
from mesolve._models.process import Process
from mesolve._results.distribution import Distribution
from mesolve._results.law import Table
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget
from mesolve._support.progress import progress

_FAINTEST = 1e-280
_TIGHTEST = 3e-14  # the rtol that SciPy's integrators can still meet


def solve_transient(
    process: Process, initial: Distribution, times: Floats, budget: Budget
) -> list[Distribution]:
    """Run with ever less loss, until it is small beside the survivors or changes nothing.

    Rates that vary smoothly are run at least twice, and the difference is their error.
    """
    aim, ledger = budget.aim(initial.error), Ledger(budget, "the evolution")
    jumps = tuple(replace(j, rate=j.rate.bind(process.parameters)) for j in process.jumps)
    until = process.until and process.until.bind(process.parameters)
    process = replace(process, jumps=jumps, until=until)
    first, before = _first(process, initial), None
    faint, rtol = min(aim, 1e-6) / 300, max(min(aim, 1e-6) / 10, 5 * _TIGHTEST)
    while True:
        window = Window(first, ledger, faint, rtol)
        run = list(_run(process, window, times, ledger))
        excess = max(map(_log_missing, run)) - math.log(aim)
        gaps = [0.0] * len(run)
        if excess <= 0 and not window.driven:
            break
        if before and run[-1].log_lost <= math.log(aim):
            gaps = [_gap(old, new) for old, new in zip(before, run, strict=True)]
            if max(gaps) <= 5 * aim or (excess <= 0 and rtol == _TIGHTEST):
                break
            if excess > 0 and faint == _FAINTEST:  # the survival is known, but not the survivors
                pairs = zip(gaps, run, strict=True)
                run = [replace(s, weights=s.weights * (gap <= 100 * aim)) for gap, s in pairs]
                break
        if excess > 0:
            faint = max(faint * max(math.exp(-excess) / 100, faint), _FAINTEST)
        before, rtol = run, max(rtol / 10, _TIGHTEST)
    method, results = ", ".join(["sparse", *(ledger.methods or [UNIFORMIZATION])]), []
    for now, gap in zip(run, gaps, strict=True):
        alive = math.exp(now.log_alive)
        error = math.exp(now.log_lost) + (now.error + gap * window.driven) * alive
        certified = initial.certified and now.proven
        accuracy = Accuracy(method, initial.error + initial.mass * error, certified)
        law = Table(process.variables, now.states, now.weights, initial.mass * alive)
        results.append(distribution(process, law, accuracy, budget, now.edge))
    return results


def _first(process: Process, initial: Distribution) -> Snapshot:
    states, weights = initial._law.joint()
    columns = dict(zip(process.variables, states.T, strict=True))
    ended = np.broadcast_to(
        process.until.evaluate(columns) != 0 if process.until else False, len(states)
    )
    alive = ~ended & (weights > 0)
    start = Outcome.of(weights[alive], weights[ended])
    return Snapshot(states[alive], start.weights, start.log_alive)


def _run(process: Process, window: Window, times: Floats, ledger: Ledger) -> Iterator[Snapshot]:
    switches = switch_times([jump.rate for jump in process.jumps], 0.0, float(times[-1]))
    ledger.expect(1e6 * len(switches))
    memory, switch = 0.0, 0.0
    with progress("evolving", times[-1]) as advance:
        for time in times:
            while (began := window.time) < time and window.now.weights.any():
                if began >= switch:
                    switch = switches[np.searchsorted(switches, began, "right")]
                    middle = began + (switch - began) / 2
                    jumps = tuple(replace(j, rate=frozen(j.rate, middle)) for j in process.jumps)
                    piece = replace(process, jumps=jumps)
                window.step(piece, min(time, switch), switch)
                advance(window.time - began)
            now, held = window.now, window.now.weights > 0
            memory += 16.0 * held.sum() * (1 + len(process.variables))
            ledger.budget.check_memory(memory, "the laws at all these times", "fewer can be had")
            yield replace(now, states=now.states[held], weights=now.weights[held])


def _log_missing(now: Snapshot) -> float:
    """What was lost, beside the survivors."""
    return now.log_lost - now.log_alive if now.log_lost > -math.inf else -math.inf


def _gap(old: Snapshot, new: Snapshot) -> float:
    """How far two runs differ in their survivors, and relatively in their survival."""
    if old.log_alive == -math.inf or new.log_alive == -math.inf:
        return float(old.log_alive != new.log_alive)
    places = find(old.states, new.states)
    weights = np.bincount(places + 1, old.weights, len(new.states) + 1).astype(np.float64)
    survival = abs(old.log_alive - new.log_alive) / max(1, -new.log_alive)
    return difference(new.states, weights[1:], new.weights) + float(weights[0]) + survival
