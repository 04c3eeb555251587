"""What each id of an SBML model means, in terms of variables, parameters and the time."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from mesolve._files.sbml.formulas import apply, blame, substitute, text, value
from mesolve._files.sbml.loaded import count, is_whole
from mesolve._files.sbml.mathml import convert
from mesolve._models.expression import ONE, TIME, ZERO, Expression, named, number
from mesolve._models.parser import KEYWORDS
from mesolve._support.errors import ModelError

IMPLIED = "default_compartment"  # of size 1, where Antimony puts species that are given none


class Scope:
    """Rules and initial assignments are written out, so that they follow their parameters.

    Events can set only variables. A parameter that events set therefore gets a variable, its
    switch, which is 0 at first, and i once the i-th of those events has been the last to fire.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.species = dict.fromkeys(each.getId() for each in model.getListOfSpecies())
        self.elements = _elements(model)
        self.parameters: dict[str, float] = {}
        self.start: dict[str, int] = {}
        self.needs: dict[str, str] = {}  # as in LoadedModel
        self.readers: dict[str, str] = {}  # for a species, a constant computed from its start
        self._known: dict[tuple[str, str], Expression | None] = {}
        self._taken = {TIME, *KEYWORDS, *self.elements}
        self.names = {i: self.fresh(i) if i in (TIME, *KEYWORDS) else i for i in self.elements}

        self.rules = self._by_target(model.getListOfRules(), "getVariable")
        self.initials = self._by_target(model.getListOfInitialAssignments(), "getSymbol")
        if both := sorted(self.rules.keys() & self.initials.keys()):
            raise ModelError(f"{both[0]!r} has both a rule and an initial assignment")
        self.settings: dict[str, list[Any]] = {}
        for event in model.getListOfEvents():
            for setting in event.getListOfEventAssignments():
                self.settings.setdefault(setting.getVariable(), []).append(setting)
        self.switches = {i: self.fresh(f"{i}_set") for i in self.settings if i not in self.species}

    def fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def element(self, id: str) -> Any:
        if id not in self.elements:
            raise ModelError(f"it names {id!r}, which the file does not define")
        return self.elements[id]

    def describe(self, id: str) -> str:
        return f"{self.element(id).getElementName()} {id!r}"

    def need(self, condition: Expression, message: str) -> None:
        """Refuse the model unless this holds, now and after any `replace`."""
        if not value(condition, {**self.parameters, **self.start}):
            raise ModelError(message)
        if condition.names:
            self.needs[text(condition)] = message

    def formula(self, math: Any, local: Mapping[str, Expression] | None = None) -> Expression:
        return convert(math, lambda id: (local or {}).get(id) or self.meaning(id), self._call)

    def is_fixed(self, node: Expression) -> bool:
        return node.names <= self.parameters.keys()

    def meaning(self, id: str) -> Expression:
        """The id in a formula: for a species, that can be its concentration."""
        if id in self.species and id not in self.rules:
            return apply("/", self.amount(id), self.size(id))
        return self._once("meaning", id, self._meaning)

    def amount(self, id: str) -> Expression:
        return self._once("amount", id, self._amount)

    def initial_amount(self, id: str) -> Expression:
        return self._once("start", id, lambda id: self._resolved(self._initial_amount(id)))

    def size(self, id: str, initial: bool = False) -> Expression:
        """A species' amount, over what its id means in a formula."""
        species = self.element(id)
        home = species.getCompartment()
        if species.getHasOnlySubstanceUnits() or not self._has_extent(home):
            return ONE
        return self._initial(home) if initial else self.meaning(home)

    def _has_extent(self, id: str) -> bool:
        if self.element(id).getElementName() != "compartment":
            raise ModelError(f"{id!r} is not a compartment")
        return bool(self.element(id).getSpatialDimensionsAsDouble() != 0)

    def _once(self, kind: str, id: str, find: Callable[[str], Expression]) -> Expression:
        if (kind, id) not in self._known:
            self._known[kind, id] = None
            with blame(self.describe(id)):
                self._known[kind, id] = find(id)
        if (found := self._known[kind, id]) is None:
            unfinished = [key for key, node in self._known.items() if node is None]
            for step, name in unfinished[unfinished.index((kind, id)) :]:
                if step == "meaning" and name in self.switches:
                    raise ModelError(
                        f"an event sets {name!r} from its own value, but can set a parameter only "
                        "to a constant; give the new value, or make it a species"
                    )
            raise ModelError(f"{id!r} is defined in terms of itself")
        return found

    def _meaning(self, id: str) -> Expression:
        element = self.element(id)
        if id in self.rules:
            return self.formula(self.rules[id].getMath())
        if element.getElementName() == "reaction":
            return self.formula(_law(element).getMath(), self._locals(id))
        result = self._resolved(self._initial(id))
        self.readers |= dict.fromkeys(_starts(self._initial(id)), id)
        for index, setting in enumerate(self.settings.get(id, ()), 1):
            new = self.formula(setting.getMath())
            if not self.is_fixed(new):
                raise ModelError("an event sets it from the state or the time; make it a species")
            result = apply("if", apply("==", named(self.switches[id]), index), new, result)
        return result

    def _amount(self, id: str) -> Expression:
        species = self.element(id)
        if id in self.rules:
            return apply("*", self.meaning(id), self.size(id))
        if species.getConstant() and not self.is_fixed(self.size(id)):
            raise ModelError("its concentration is constant, but its compartment's size is not")
        initial = self.initial_amount(id)
        amount = value(initial, self.parameters)
        held = (species.getBoundaryCondition() or species.getConstant()) and id not in self.settings
        if held and 0 < amount < math.inf and not is_whole(amount):
            return initial  # a reservoir, which nothing counts
        self.start[self.names[id]] = count("its initial amount", amount)
        return named(self.names[id])

    def _initial_amount(self, id: str) -> Expression:
        species = self.element(id)
        if id in self.initials:
            return apply("*", self._at_start(self.initials[id].getMath()), self.size(id, True))
        if species.isSetInitialAmount():
            return number(species.getInitialAmount())
        if not species.isSetInitialConcentration():
            raise ModelError("it has no initial amount or concentration")
        return apply(
            "*", species.getInitialConcentration(), self._initial(species.getCompartment())
        )

    def _initial(self, id: str) -> Expression:
        """The meaning of the id at time 0, before any event. "@X" is the amount of X then."""
        return self._once("initial", id, self._find_initial)

    def _resolved(self, node: Expression) -> Expression:
        return substitute(node, {f"@{id}": self.initial_amount(id) for id in _starts(node)})

    def _find_initial(self, id: str) -> Expression:
        element = self.element(id)
        kind = element.getElementName()
        if id in self.rules:
            return self._at_start(self.rules[id].getMath())
        if kind == "species":
            return apply("/", named(f"@{id}"), self.size(id, True))
        if kind == "reaction":
            return self._at_start(_law(element).getMath(), self._locals(id))
        if id in self.initials:
            given = self._at_start(self.initials[id].getMath())
            if given.names:
                return given
            own = value(given, {})
        else:
            own = stated(element)
        if math.isnan(own):
            raise ModelError("it has no value")
        if kind == "speciesReference" or (id == IMPLIED and own == 1):
            return number(own)
        self.parameters[self.names[id]] = own
        return named(self.names[id])

    def _at_start(self, math: Any, local: Mapping[str, Expression] | None = None) -> Expression:
        found = convert(math, lambda id: (local or {}).get(id) or self._initial(id), self._call)
        return substitute(found, {TIME: ZERO})

    def _locals(self, id: str) -> dict[str, Expression]:
        law, found = _law(self.element(id)), {}
        for local in map(law.getParameter, range(law.getNumParameters())):

            def declare(_: str, local: Any = local) -> Expression:
                if math.isnan(stated(local)):
                    raise ModelError(f"its parameter {local.getId()!r} has no value")
                name = self.fresh(f"{id}_{local.getId()}")
                self.parameters[name] = stated(local)
                return named(name)

            if local.getId() in found:
                raise ModelError(f"it defines {local.getId()!r} twice")
            found[local.getId()] = self._once(f"local {local.getId()}", id, declare)
        return found

    def _call(self, id: str, args: list[Expression]) -> Expression:
        function = self.element(id)
        if function.getElementName() != "functionDefinition":
            raise ModelError(f"it calls {id!r}, which is not a function")
        body = self._once("body", id, self._body)
        if len(args) != function.getNumArguments():
            raise ModelError(f"{id} takes {function.getNumArguments()} arguments, not {len(args)}")
        return substitute(body, {f"#{i}": arg for i, arg in enumerate(args)})

    def _body(self, id: str) -> Expression:
        """With the arguments named #0, #1, ..., which no id can be."""
        function = self.element(id)
        names = [function.getArgument(i).getName() for i in range(function.getNumArguments())]

        def argument(name: str) -> Expression:
            if name not in names:
                raise ModelError(f"it reads {name!r}, which is not one of its arguments")
            return named(f"#{names.index(name)}")

        return convert(function.getBody(), argument, self._call)

    def _by_target(self, items: Any, getter: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for item in items:
            id = getattr(item, getter)()
            with blame(f"the {item.getElementName()} for {id!r}"):
                if self.element(id).getElementName() in ("reaction", "functionDefinition"):
                    raise ModelError(f"{self.describe(id)} cannot be given a value")
                if found.setdefault(id, item) is not item:
                    raise ModelError("there are two of them")
        return found


def stated(element: Any) -> float:
    """The value in an element's own attribute, or NaN."""
    kind = element.getElementName()
    if kind == "speciesReference":
        return float(element.getStoichiometry() / element.getDenominator())
    if kind == "compartment":
        return float(element.getSize()) if element.isSetSize() else math.nan
    is_set = kind != "functionDefinition" and element.isSetValue()
    return float(element.getValue()) if is_set else math.nan


def _law(reaction: Any) -> Any:
    if not reaction.isSetKineticLaw():
        raise ModelError("it has no kinetic law")
    return reaction.getKineticLaw()


def _starts(node: Expression) -> list[str]:
    return sorted(name[1:] for name in node.names if name.startswith("@"))


def _elements(model: Any) -> dict[str, Any]:
    """All that a formula can name."""
    reactions = list(model.getListOfReactions())
    references = [s for r in reactions for s in (*r.getListOfReactants(), *r.getListOfProducts())]
    found: dict[str, Any] = {}
    for element in (
        *model.getListOfFunctionDefinitions(),
        *model.getListOfCompartments(),
        *model.getListOfSpecies(),
        *model.getListOfParameters(),
        *reactions,
        *(reference for reference in references if reference.isSetId()),
    ):
        if found.setdefault(element.getId(), element) is not element:
            raise ModelError(f"the id {element.getId()!r} is defined twice")
    return found
