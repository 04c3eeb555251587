"""The mean integral of a quantity over time.

It is the chance of a jump whose rate is that quantity, times so small a factor that the process
does not feel it. Every method of stepping then sums it exactly, like any other way out.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from mesolve._chains.projection import Tail
from mesolve._chains.proofs.invariants import box_of
from mesolve._chains.transient.runs import Moment, Runs
from mesolve._chains.transient.window import Snapshot
from mesolve._linalg.expm.ledger import Ledger
from mesolve._models.derivatives import signed_parts
from mesolve._models.expression import TIME, ZERO, Expression, call, named
from mesolve._models.intervals import possible
from mesolve._models.jumps import Jump
from mesolve._models.process import Process
from mesolve._results.accumulation import Total
from mesolve._results.law import evaluate_on
from mesolve._results.start import Start
from mesolve._support.arrays import Floats
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import AccuracyError, ModelError, TooLargeError

_FACTOR, _COLUMN = 2.0**-300, "#tally"


def totals_until(
    process: Process, quantity: Expression, start: Start, times: Floats, budget: Budget
) -> list[Total]:
    """At sorted, distinct times, for a quantity with numbers in place of its parameters."""
    gains, losses = (
        _Tallies(process, part, start, times, budget).totals() for part in signed_parts(quantity)
    )
    return [gain.less(loss) for gain, loss in zip(gains, losses, strict=True)]


class _Tallies(Runs):
    """For a quantity that is never negative."""

    def __init__(
        self, process: Process, quantity: Expression, start: Start, times: Floats, budget: Budget
    ) -> None:
        super().__init__(process, start, times, budget)
        self._quantity = quantity

    def totals(self) -> list[Total]:
        box = box_of(self.process, self.region.lower, self.region.upper)
        if self._quantity == ZERO or not possible(self._quantity, box):
            return [Total(0.0, 0.0, 0.0, "", True)] * len(self.times)
        laws = self.rung(0)
        with suppress(TooLargeError, AccuracyError):
            while True:
                totals, doubts = zip(*map(self._total, laws), strict=True)
                needed = max(map(Moment.needed, laws, doubts, (total.size for total in totals)))
                depth = self.deepest(needed, promised=all(t.size for t in totals[-1:]))
                if depth <= laws[0].depth:
                    break
                laws = self.rung(depth)
        return list(totals)

    def _total(self, law: Moment) -> tuple[Total, float]:
        """Also the part of its error that another solve could lessen."""
        now, mass, doubt, proven = law.snapshot, self.initial.mass, 0.0, law.accuracy.certified
        value = mass * math.exp(now.log_arrived - math.log(_FACTOR))
        lost = mass * math.exp(now.log_lost) + self.start_missing(law.depth)
        if lost and now.time:
            variables, during = self.process.variables, (0.0, now.time)
            size = (
                law.tail.mean(self._quantity, variables, during)
                if now.log_alive > -30
                else math.inf
            )
            proven &= law.tail.proven and math.isfinite(size) and not law.foreign
            if not proven or lost * now.time * size > MOMENT * self.budget.tol * value * 1e20:
                assert now.largest is not None
                tail = Tail.guessed(now.largest[None].astype(np.int64))
                size, proven = tail.mean(self._quantity, variables, during), False
            if math.isinf(size):  # such as 1 / x, in a box that holds x = 0
                size = 1e3 * value / now.time
            doubt = lost * now.time * size
        error = doubt + mass * now.doubt / _FACTOR
        return Total(value, error, value, law.accuracy.method, proven), doubt

    def march(self, first: Snapshot, ledger: Ledger, allowed: float) -> Iterator[Snapshot]:
        process, rate = self.process, call("*", _FACTOR, self._quantity)
        if process.matrix is not None:
            yield from self.follow(*self._bordered(), first, ledger, allowed)
            return
        tallied = process.with_variable(_COLUMN)
        jump = Jump((0,) * len(process.variables) + (1,), rate, "the quantity")
        tallied = replace(tallied, jumps=(*tallied.jumps, jump))
        first = replace(first, states=np.pad(first.states, ((0, 0), (0, 1))))
        for now in self.follow(tallied, call("==", named(_COLUMN), 1), first, ledger, allowed):
            largest = None if now.largest is None else now.largest[:-1]
            yield replace(now, states=now.states[:, :-1], largest=largest)

    def _bordered(self) -> tuple[Process, Expression]:
        """A matrix has no jumps, so it gets one more state."""
        process, matrix = self.process, self.process.matrix
        assert matrix is not None
        if TIME in self._quantity.names:
            raise ModelError("for a model from a matrix, the quantity cannot depend on the time t")
        (name,), size = process.variables, matrix.shape[0]
        live = ~process.meets(process.until, np.arange(size)[:, None])
        rates = (
            _FACTOR * evaluate_on(self._quantity, {name: np.arange(size)}, live.astype(float))[0]
        )
        blocks = [[matrix, sparse.csr_array(rates[:, None])], [None, sparse.csr_array((1, 1))]]
        bordered = sparse.block_array(blocks, format="csr")
        return replace(process, matrix=bordered), call("==", named(name), size)
