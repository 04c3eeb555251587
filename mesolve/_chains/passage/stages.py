"""The truncation of a first passage as it grows, and what can be proven from it."""

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from mesolve._chains.passage.stage import FAINT, Stage
from mesolve._chains.proofs.invariants import out_of_reach
from mesolve._chains.proofs.region import Region
from mesolve._chains.space.truncation import Truncation
from mesolve._chains.wells import FIRST_LOOK, Wells
from mesolve._linalg.expm.ledger import Ledger
from mesolve._linalg.graph import leading_to
from mesolve._linalg.solve.factor import AFFORDABLE
from mesolve._models.expression import call
from mesolve._models.intervals import possible
from mesolve._support.errors import AccuracyError


class Stages:
    """Proofs cost more than a curve on a small chain, so none is sought until `prepare`."""

    def __init__(self, truncation: Truncation) -> None:
        self.truncation, self.wells = truncation, Wells(truncation)
        self.ledger = Ledger(truncation.space.budget, "the passage to this time")
        self._stage: Stage | None = None
        self._prepared = self._exact = self.given = False

    @property
    def now(self) -> Stage:
        chain, wells = self.truncation.chain, self.wells
        if not self._stage or self._stage.chain is not chain:
            hopes = np.zeros(len(chain.frontier))
            if len(hopes):
                landings = wells.space.landings(chain.frontier)
                hopes[out_of_reach(wells.process, *landings, wells.space.target)] = -np.inf
                if self._prepared and wells.escape:
                    hopes += wells.escape.log_return(wells.space, chain.frontier)
            exact = AFFORDABLE if self._exact else wells.worth
            self._stage = Stage(chain, self.truncation.start, hopes, self.ledger, exact)
            if self.given and self._stage.fails and self._stage.arrives:
                self._stage = self._stage.conditioned()
        return self._stage

    def relative(self, given: bool) -> "Stages":
        """For answers that are relative to the chance of arrival, and perhaps ``given`` arrival."""
        new = copy.copy(self)
        new.ledger = Ledger(self.ledger.budget, self.ledger.what)
        new._stage, new._exact, new.given = None, True, given
        return new

    def resolve(self, allowed: float, probability: float) -> float:
        """Grow until so little leaks beside the probability of arrival, and give that share."""
        level = math.log(allowed) + math.log(probability)
        while (stage := self.now.plain).leaks and stage.log_fates[2] > level:
            if level < FAINT + 10 and self.wells.escape:
                raise AccuracyError(
                    f"arrival has the probability {probability:.2g}, which is too rare to "
                    "condition on; ask for a nearer target"
                )
            self.truncation.grow(stage.log_flux(stage.times(1)) - level)
            self.truncation.require_progress()
        return math.exp(stage.log_fates[2] - math.log(probability))

    def whole(self) -> bool:
        """Whether nothing that leaves the truncation can arrive."""
        return not self.now.leaks

    def prepare(self) -> bool:
        """Take the whole chain if it is small, and else its wells. True if that is new."""
        if self._prepared or self.whole():
            return False
        self._prepared, self._stage = True, None
        if len(self.truncation.chain) < FIRST_LOOK:
            self.truncation.explore(FIRST_LOOK)
        if not self.wells.exhaust():
            self.wells.anchor()
        return True

    def seek_target(self) -> bool:
        """Grow evenly, for a target that lies where no probability presses. False if it cannot."""
        size = len(self.truncation.chain)
        return len(self.truncation.double()) > size

    def arrival_is_certain(self) -> bool:
        """The chain returns to its core for ever, and from all of that it can arrive."""
        wells, truncation, stage = self.wells, self.truncation, self.now
        if stage.fails or self.may_fail:
            return False
        if wells.process.returns:
            return True
        if not wells.complete or wells.stalls:
            return False
        anchors = truncation.held(truncation.anchors)
        return bool(leading_to(stage.chain.rates, stage.chain.arrive > 0)[anchors].all())

    @cached_property
    def may_fail(self) -> bool:
        """Unless it is proven that the process cannot end without arriving."""
        process, target = self.wells.region.process, self.wells.space.target
        assert target
        target = target.bind(process.parameters)
        if process.until in (None, target):
            return False
        assert process.until
        # The states that end are live ones of the process that goes on until it arrives.
        endless = Region(replace(process, until=None), self.wells.region.starts, target)
        ends = call("and", process.until, call("not", target))
        return not endless.proves(lambda _, cell: not possible(ends, cell))
