"""A first passage, and the further questions that its result can be asked."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mesolve._models.derivatives import idle, neighbours
from mesolve._models.expression import Expression
from mesolve._models.polymer import Polymer
from mesolve._models.process import BaseModel, Process
from mesolve._polymers import fields
from mesolve._questions.methods import structured
from mesolve._questions.slopes import completed, differences, differentiable, sensitivity_of
from mesolve._results.distribution import Distribution
from mesolve._results.law import Table, start_suffices
from mesolve._results.passage import Curve, PassageLaw, PassageTime
from mesolve._results.result import Accuracy
from mesolve._results.sensitivity import Sensitivity, Slope, Slopes
from mesolve._results.start import Start
from mesolve._support.arrays import Floats
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import AccuracyError, MesolveError, TooLargeError

_TRIAL = 2e8  # bytes
_FAINTEST = math.log(1e-245)  # below which a curve promises no digits, unless as a logarithm


@dataclass(frozen=True, eq=False)
class Passages:
    """With ``whole``, the question is about those of that passage who arrive."""

    model: BaseModel
    target: Expression
    start: Start | None
    method: str
    budget: Budget
    whole: PassageLaw | None = None
    _laws: dict[Start | None, PassageLaw] = field(default_factory=dict, init=False)
    _for_moments: dict[int, Start] = field(default_factory=dict, init=False)

    def answer(self) -> PassageTime:
        if polymer := self._shortcut:
            from mesolve._polymers.lifetime import lifetime_law

            return PassageTime(lifetime_law(polymer, self.budget), self)
        return PassageTime(self._law_from(self._start_for(1.0)), self)

    def log_curve(
        self, law: PassageLaw, curve: Curve, times: Floats, relative: bool, floor: float | None
    ) -> Floats:
        """A far tail of the passage may all come from a tail that the start left out."""

        def read(law: PassageLaw) -> Floats:
            if floor is None:
                return law.log_curve(curve, times, relative)
            return law.log_curve_above(curve, times, floor)

        def share(logs: Floats) -> float:
            """Of all runs, the least that one of these values is about."""
            least = math.exp(max(logs.min(initial=0), floor or -math.inf))
            unit = self.whole.probability if self.whole else 1.0
            return max(least * unit * (law.scale if curve == "pdf" else 1.0), 1e-300)

        values = read(law)
        if (start := self.start) and start.lacking:
            # In few, large steps, since the next question may go a little further out.
            rounded = 1e-10 ** math.ceil(
                math.log(least := share(values[(times > 0) | (values > -math.inf)]), 1e-10)
            )
            if start.lacking > (allowed := MOMENT * self.budget.tol) * least:
                with suppress(TooLargeError, AccuracyError):
                    deeper = start.enough_for(rounded, allowed)
                    values, start = read(self._law_from(deeper)), deeper
            promised = values[values > (-math.inf if relative else _FAINTEST)]
            start_suffices(f"this {curve}", start.lacking / share(promised), allowed)
        return values

    def for_moment(self, law: PassageLaw, order: int) -> PassageLaw:
        """A moment may rest on slow states that the start left out."""
        from mesolve._chains.passage.omitted import enough_for_moment

        if not (self.start and self.start.lacking) or law.never > 0:
            return law
        unit = self.whole.probability if self.whole else 1.0
        least = self._start_for(unit) or self.start

        def law_from(start: Start) -> PassageLaw:
            return law if start.lacking >= least.lacking else self._law_from(start)

        def moment(start: Start) -> float:
            return math.inf if law_from(start).never else unit * law_from(start).moment(order)

        if order not in self._for_moments:
            self._for_moments[order] = enough_for_moment(
                self._simplest._process, self.target, self.start, moment, order, self.budget
            )
        return law_from(self._for_moments[order])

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
        if (start := self._start_for(law.probability)) is not self.start:
            law = replace(self, whole=None)._law_from(start)
        if isinstance(law, Varying):
            return law.arrivals(process).rung(0)[0].result()
        return (
            Arrivals(process, self.target, start, law.probability, self.budget).rung(0)[0].result()
        )

    def given_arrival(self, law: PassageLaw) -> PassageTime:
        if self.whole or (self._shortcut and not law.never):
            return PassageTime(law, self)
        given, start = replace(self, whole=law), self._start_for(law.probability)
        same = start is self.start and not self._shortcut
        return PassageTime(law.given_arrival() if same else given._law_from(start), given)

    def sensitivity(self, law: PassageLaw) -> Sensitivity:
        if (polymer := self._shortcut) and not self.whole:
            from mesolve._polymers.slopes import of_lifetime

            solve = partial(of_lifetime, polymer, self.budget)
        elif self.model._process.varies:
            solve = partial(self._forward, self.for_moment(law, 1))
        else:
            solve = partial(self._adjoint, self.for_moment(law, 1))
        return sensitivity_of(self.model, solve, self.budget, self.target)

    def _adjoint(self, law: PassageLaw, names: list[str]) -> Slopes:
        from mesolve._chains.response.passage import passage_slopes

        # A new jump may give hope to runs that fail, of which no solve has kept account.
        process = differentiable(self.model)
        apart = [name for name in names if self.whole and idle(process, name)]
        law = self._with_idle_jumps() if isinstance(self.model, Polymer) else law
        rest = [name for name in names if name not in apart]
        slopes = passage_slopes(law, rest, process.parameters, self.budget.tol)
        slopes = completed(slopes, self._mean, self.model, self.budget, rest)
        others = {name: self._from_zero(name) for name in apart}
        return slopes._replace(found={**slopes.found, **others})

    def _forward(self, law: PassageLaw, names: list[str]) -> Slopes:
        """Differences take over wherever the forward equations cannot meet the tolerance."""
        from mesolve._chains.passage.varying import Varying
        from mesolve._chains.response.varying import varying_slopes

        assert isinstance(law, Varying)
        process = self.model._process
        plain = [name for name in names if not idle(process, name) or self._still_arrives(name)]
        slopes = varying_slopes(law, process, plain)
        return completed(slopes, self._mean, self.model, self.budget, names)

    def _still_arrives(self, name: str) -> bool:
        """Whether all runs do, once a parameter may have started new jumps."""
        for values in neighbours(self.model._process.parameters, name):
            with suppress(MesolveError):  # on one side, a rate may be negative
                near = self.model.replace(**{name: values[name]})
                return not self.whole and self._mean(near, self.budget) < math.inf
        return False

    def _with_idle_jumps(self) -> PassageLaw:
        """A polymer's passage, on a process that also has the jumps whose rates are 0."""
        lost = self.target.names == {"cap"} and self.target.evaluate({"cap": 0})
        process = differentiable(self._simplest if lost or self.whole else self.model)
        process = replace(process, parameters=self.model._process.parameters)
        return self._general(process, self._start_for_mean)

    def _from_zero(self, name: str) -> Slope | str:
        """If the new jump brings back runs that had escaped, the work has no end."""
        budget = replace(self.budget, max_memory=min(self.budget.max_memory, _TRIAL))
        try:
            return differences(self._mean, self.model, budget, [name]).found[name]
        except (TooLargeError, AccuracyError):
            return "starts a jump that may change the answer abruptly, so try another value"

    def _mean(self, model: BaseModel, budget: Budget) -> float:
        start = self._start_for_mean
        start = start and start.as_exact()
        found = Passages(model, self.target, start, self.method, budget).answer()
        return (found.given_arrival() if self.whole else found).mean()

    def _start_for(self, share: float) -> Start | None:
        """For an answer about this share of the runs."""
        if not self.start:
            return None
        start = self.start.enough_for(share, self.budget.tol / 2)
        start_suffices("this passage", max(start.lacking, start.error) / share, self.budget.tol)
        return start

    @property
    def _start_for_mean(self) -> Start | None:
        start = self._start_for(self.whole.probability if self.whole else 1.0)
        deeper = self._for_moments.get(1)
        return deeper if start and deeper and deeper.lacking < start.lacking else start

    def _law_from(self, start: Start | None) -> PassageLaw:
        if start not in self._laws:
            self._laws[start] = self._general(self._simplest._process, start)
        return self._laws[start]

    def _general(self, process: Process, start: Start | None) -> PassageLaw:
        from mesolve._chains.passage.law import passage_law
        from mesolve._chains.passage.varying import Varying

        law = (Varying if process.varies else passage_law)(process, self.target, self.budget, start)
        return law.given_arrival() if self.whole else law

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
