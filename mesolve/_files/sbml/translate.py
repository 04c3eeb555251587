"""A libsbml model, as a `Model`."""

import math
from typing import Any

from mesolve._files.sbml.events import events
from mesolve._files.sbml.formulas import apply, blame, text
from mesolve._files.sbml.loaded import LoadedModel
from mesolve._files.sbml.reactions import jumps
from mesolve._files.sbml.scope import IMPLIED, Scope, stated
from mesolve._models.expression import TIME, named
from mesolve._models.model import Model
from mesolve._support.errors import ModelError, warn_unproven


def translate(model: Any) -> Model:
    _refuse_other_dynamics(model)
    scope = Scope(model)
    observables = _quantities(scope)
    start = {n: scope.start[n] for id in scope.species if (n := scope.names[id]) in scope.start}
    if not start:
        raise ModelError("the model has no species to count")
    all_jumps = []
    for reaction in model.getListOfReactions():
        with blame(scope.describe(reaction.getId())):
            all_jumps += jumps(reaction, scope)
    all_events = events(scope)
    amounts = _amounts(scope)
    _warn_of_units(model)
    fields: dict[str, Any] = {
        "start": start | dict.fromkeys(scope.switches.values(), 0),
        "jumps": all_jumps,
        "parameters": scope.parameters,
        "events": all_events,
        "observables": observables,
    }
    if amounts or scope.needs:
        return LoadedModel(**fields, amounts=tuple(amounts), needs=tuple(scope.needs.items()))
    return Model(**fields)


def _refuse_other_dynamics(model: Any) -> None:
    for index, rule in enumerate(model.getListOfRules(), 1):
        if rule.isRate():
            raise ModelError(
                f"the rate rule for {rule.getVariable()!r} is a differential equation, not a "
                "jump; write it as reactions"
            )
        if rule.isAlgebraic():
            label = rule.getIdAttribute() or rule.getMetaId() or index
            raise ModelError(f"the algebraic rule {label!r} must be written as an assignment rule")
    for index, constraint in enumerate(model.getListOfConstraints(), 1):
        label = constraint.getIdAttribute() or constraint.getMetaId() or index
        raise ModelError(f"the constraint {label!r} would go unchecked; remove it, and use until")


def _quantities(scope: Scope) -> dict[str, str]:
    """Declare each variable and parameter, and return the rest as observables."""
    scope.start |= dict.fromkeys(scope.switches.values(), 0)
    observables = {}
    for id, element in scope.elements.items():
        name = scope.names[id]
        if id in scope.species:
            node = scope.amount(id)
        elif element.getElementName() in ("parameter", "compartment") and (
            id in scope.rules or id in scope.initials or not math.isnan(stated(element))
        ):
            node = scope.meaning(id)
        else:
            continue
        is_own = name in scope.parameters or name in scope.start
        if not (is_own or TIME in node.names or id == IMPLIED):
            with blame(scope.describe(id)):
                observables[name] = text(node)
    return observables


def _amounts(scope: Scope) -> list[tuple[str, str]]:
    """The starts that depend on parameters. Those on which constants depend are pinned."""
    amounts = []
    for id in scope.species:
        if (name := scope.names[id]) not in scope.start:
            continue
        with blame(scope.describe(id)):
            initial = scope.initial_amount(id)
            if initial.names:
                amounts.append((name, text(initial)))
            if id in scope.readers:
                scope.need(
                    apply("<", apply("abs", apply("-", named(name), initial)), 0.5),
                    f"{scope.readers[id]} is computed from the start of {name}; change that start "
                    "in the file",
                )
    return amounts


def _warn_of_units(model: Any) -> None:
    """Many files count molecules under a unit that their editor chose, so this is no refusal."""
    default = model.getSubstanceUnits() or "substance"
    for species in model.getListOfSpecies():
        unit = species.getSubstanceUnits() or default
        if definition := model.getUnitDefinition(unit):
            counted = all(
                (part.isItem() or part.isDimensionless())
                and (part.getScale(), part.getMultiplier()) == (0, 1)
                for part in definition.getListOfUnits()
            )
        else:
            counted = unit in ("substance", "item", "dimensionless")
        if not counted:
            warn_unproven(
                f"the amount of {species.getId()!r} has the unit {unit!r}, which is not one item; "
                "every amount is read as a number of molecules all the same"
            )
            return
