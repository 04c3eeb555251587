"""Reactions, as jumps."""

import math
from collections.abc import Iterator
from typing import Any

from mesolve._files.sbml.formulas import apply, text, value
from mesolve._files.sbml.loaded import is_whole
from mesolve._files.sbml.reversible import SWINGING, Sides, may_oppose, split
from mesolve._files.sbml.scope import Scope, stated
from mesolve._models.expression import ONE, TIME, ZERO, Expression, number
from mesolve._models.intervals import bounds
from mesolve._models.parser import parse
from mesolve._support.errors import ModelError

Jump = tuple[dict[str, int | str], str]


def jumps(reaction: Any, scope: Scope) -> list[Jump]:
    """One for each direction, or none if the reaction changes no count."""
    if reaction.isSetFast() and reaction.getFast():
        raise ModelError("it is marked as fast, and a jump needs a finite rate")
    law = scope.meaning(reaction.getId())
    sides = [
        _side(reaction.getListOfReactants(), scope),
        _side(reaction.getListOfProducts(), scope),
    ]
    steps = {
        id: _step(id, sides[0].get(id, ZERO), sides[1].get(id, ZERO), scope)
        for id in sides[0] | sides[1]
        if not scope.element(id).getBoundaryCondition()
    }
    change = {scope.names[id]: step for id, step in steps.items() if step != ZERO}
    if not change:
        return []
    forward, backward = law, ZERO
    if reaction.getReversible():
        forward, backward = _directions(reaction, law, sides, list(change), scope)
    found = [({name: _written(step) for name, step in change.items()}, text(forward))]
    if backward != ZERO:
        back = {name: _written(apply("neg", step)) for name, step in change.items()}
        found.append((back, text(backward)))
    return found


def _side(references: Any, scope: Scope) -> dict[str, Expression]:
    side: dict[str, Expression] = {}
    for reference in references:
        id = reference.getSpecies()
        if scope.element(id).getElementName() != "species":
            raise ModelError(f"{id!r} is not a species")
        if reference.isSetStoichiometryMath():
            many = scope.formula(reference.getStoichiometryMath().getMath())
        elif reference.isSetId():
            many = scope.meaning(reference.getId())
        else:
            many = number(stated(reference))
        side[id] = apply("+", side[id], many) if id in side else many
    return side


def _step(id: str, used: Expression, made: Expression, scope: Scope) -> Expression:
    species = scope.element(id)
    if species.getConstant() or id in scope.rules:
        raise ModelError(f"it changes {id!r}, which is constant or has a rule, and is no boundary")
    factor = species.getConversionFactor() or scope.model.getConversionFactor()
    net = made if used == ZERO else apply("neg", used) if made == ZERO else apply("-", made, used)
    step = apply("*", net, scope.meaning(factor) if factor else ONE)
    if TIME in step.names:
        raise ModelError(f"its stoichiometry of {id!r} depends on the time")
    if not scope.is_fixed(step):
        return step
    if not is_whole(size := value(step, scope.parameters)):
        raise ModelError(f"it changes {id!r} by {size!r}; a stoichiometry must be a whole number")
    return step if step.names else number(round(size))


def _written(step: Expression) -> int | str:
    return text(step) if step.names else round(value(step, {}))


def _directions(
    reaction: Any,
    law: Expression,
    sides: list[dict[str, Expression]],
    changed: list[str],
    scope: Scope,
) -> tuple[Expression, Expression]:
    values = {**scope.parameters, **scope.start, TIME: 0.0}
    reactants, products = (
        {scope.names[id]: value(many, values) for id, many in side.items()} for side in sides
    )
    sizes = {scope.names[each.getId()] for each in scope.model.getListOfCompartments()}
    forward, backward = split(law, Sides(reactants, products, changed), scope.parameters, sizes)
    # A negative term could hide in a sum; alone, it would be refused as a negative rate.
    for rate, own, other in ((forward, reactants, products), (backward, products, reactants)):
        other = {name: many for name, many in other.items() if name in changed or name in own}
        for factor in _in_sums(rate, False, scope) if may_oppose(rate, own, other) else ():
            scope.need(
                _not_negative(factor, scope),
                f"{text(factor)} is negative, so the law of the reversible {reaction.getId()!r} "
                "has no clear direction; write the reaction as two, or mark it as one-way",
            )
    return forward, backward


def _in_sums(node: Expression, inside: bool, scope: Scope) -> Iterator[Expression]:
    """The factors of a term of a sum that read no count, and whose form leaves their sign open.

    A sum such as 1 + sin(t) is one factor.
    """
    stateless = node.names <= {TIME, *scope.parameters}
    swings = stateless and any(part.op in SWINGING for part in node.walk())
    if inside and stateless and (swings or node.op in ("name", "-")):
        yield node
    followed = {"+": node.args, "*": node.args, "/": node.args[:1], "if": node.args[1:]}
    for arg in () if swings else followed.get(node.op, ()):
        yield from _in_sums(arg, inside or node.op == "+", scope)


def _not_negative(factor: Expression, scope: Scope) -> Expression:
    """One that reads the time is checked only for the values in the file."""
    if scope.is_fixed(factor):
        return apply(">=", factor, 0)
    box = {TIME: (0, math.inf), **{name: (v, v) for name, v in scope.parameters.items()}}
    least, _ = bounds(parse(text(factor), factor.names, "a factor"), box)
    return ONE if least >= 0 else ZERO
