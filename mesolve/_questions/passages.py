"""A first passage, and the further questions that its result can be asked."""

from dataclasses import dataclass, replace

import numpy as np

from mesolve._models.expression import Expression
from mesolve._models.polymer import Polymer
from mesolve._models.process import BaseModel, Process
from mesolve._polymers import fields
from mesolve._questions.methods import structured
from mesolve._questions.slopes import differences, differentiable, sensitivity_of
from mesolve._results.distribution import Distribution
from mesolve._results.law import Table
from mesolve._results.passage import PassageLaw, PassageTime
from mesolve._results.result import Accuracy
from mesolve._results.sensitivity import Sensitivity, Slopes
from mesolve._results.start import Start
from mesolve._support.budget import Budget


@dataclass(frozen=True, eq=False)
class Passages:
    """With ``whole``, the question is about those of that passage who arrive."""

    model: BaseModel
    target: Expression
    start: Start | None
    method: str
    budget: Budget
    whole: PassageLaw | None = None

    def answer(self) -> PassageTime:
        if polymer := self._shortcut:
            from mesolve._polymers.lifetime import lifetime_law

            return PassageTime(lifetime_law(polymer, self.budget), self)
        return PassageTime(self._general(self._simplest._process), self)

    def final(self, law: PassageLaw) -> Distribution:
        from mesolve._chains.passage.endings import Arrivals
        from mesolve._chains.passage.varying import Varying

        law, process = self.whole or law, self._simplest._process
        if polymer := self._shortcut:
            if polymer.shrinkage is None:
                from mesolve._polymers.catastrophe import final_state

                found = final_state(polymer, self.budget)
                return Distribution(found._law, found._accuracy, self.model._process.definitions)
            nothing = Table(process.variables, np.zeros((1, 2), np.int64), np.ones(1))
            return Distribution(nothing, Accuracy("the one end", 0.0, True), process.definitions)
        if isinstance(law, Varying):
            return law.arrivals(process).rung(0)[0].result()
        ladder = Arrivals(process, self.target, self.start, law.probability, self.budget)
        return ladder.rung(0)[0].result()

    def given_arrival(self, law: PassageLaw) -> PassageTime:
        if self.whole or (self._shortcut and not law.never):
            return PassageTime(law, self)
        general = self._general(self._simplest._process) if self._shortcut else law
        return PassageTime(general.given_arrival(), replace(self, whole=law))

    def sensitivity(self, law: PassageLaw) -> Sensitivity:
        from mesolve._chains.response.passage import passage_slopes

        def solve(names: list[str]) -> Slopes:
            if self.model._process.varies or (self._shortcut and not self.whole):
                return differences(self._mean, self.model, self.budget, names)
            own = law
            if isinstance(self.model, Polymer):
                own = self._general(differentiable(self._simplest))
                own = own.given_arrival() if self.whole else own
            return passage_slopes(own, names, self.model._process.parameters, self.budget.tol)

        return sensitivity_of(self.model, solve, self.budget, self.target)

    def _mean(self, model: BaseModel, budget: Budget) -> float:
        start = self.start and self.start.as_exact()
        found = Passages(model, self.target, start, self.method, budget).answer()
        return (found.given_arrival() if self.whole else found).mean()

    def _general(self, process: Process) -> PassageLaw:
        from mesolve._chains.passage.law import passage_law
        from mesolve._chains.passage.varying import Varying

        solver = Varying if process.varies else passage_law
        return solver(process, self.target, self.budget, self.start)

    @property
    def _simplest(self) -> BaseModel:
        """Shrinking never changes the cap. Rescue does, unless losing the cap ends the wait."""
        polymer, target = structured(self.model, self.method, fields.LIFETIME), self.target
        if not (polymer and target.names == {"cap"}):
            return self.model
        kept = polymer.rescue and not target.evaluate({"cap": 0})
        return polymer if kept else polymer.replace(shrinkage=None, rescue=0)

    @property
    def _shortcut(self) -> Polymer | None:
        """The polymer, if this is its whole life."""
        polymer = structured(self._simplest, self.method, fields.LIFETIME)
        if polymer and not self.start and self.target == polymer._process.until:
            return polymer if polymer.growth or polymer._cap_loss else None
        return None
