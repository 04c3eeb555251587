import dataclasses
import math
import pickle

import numpy as np
import pytest
from scipy import sparse

import mesolve as ms

FIELDS = {"start": {"x": 0}, "jumps": [({"x": 1}, "k")], "parameters": {"k": 1}}
TWO = {"growth": 1, "unbinding": 2, "hydrolysis": 1, "gdp_growth": 1, "gdp_unbinding": 2}
MODELS = [
    ms.Polymer(growth=1, shrinkage=2),
    ms.TwoSpeciesPolymer(**TWO),
    ms.Model(**FIELDS, until="x > 2"),
    ms.Model.from_matrix([[0, 1], [2, 0]]),
]


@pytest.mark.parametrize("model", MODELS)
def test_models_are_frozen_hashable_and_picklable(model):
    copy = pickle.loads(pickle.dumps(model))
    assert copy == model == model.replace()
    assert hash(copy) == hash(model)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(model, dataclasses.fields(model)[0].name, 1)
    with pytest.raises(ms.ModelError, match="unknown parameter 'grwth'"):
        model.replace(grwth=1)


def test_a_model_does_not_follow_changes_to_its_arguments():
    parameters, rates = {"k": 1}, sparse.csr_array([[0.0, 1], [2, 0]])
    model, chain = ms.Model(**FIELDS | {"parameters": parameters}), ms.Model.from_matrix(rates)
    parameters["k"] = rates.data[0] = 5
    assert (model.parameters["k"], chain.rates[0, 1]) == (1, 1)


def test_replace_prefers_a_parameter_to_a_field_of_its_name():
    model = ms.Model(**FIELDS | {"parameters": {"k": 1, "until": 2, "self": 0}})
    changed = model.replace(until=3, self=4, start={"x": 7})
    assert (changed.parameters, changed.start) == ({"k": 1, "until": 3, "self": 4}, {"x": 7})


@pytest.mark.parametrize("bad", [-1, math.nan, math.inf, "1", None, True, 10**400])
def test_a_bad_rate_is_named(bad):
    with pytest.raises(ms.ModelError, match=f"hydrolysis must be .* not {bad!r:.20}"):
        ms.Polymer(growth=1, hydrolysis=bad)


@pytest.mark.parametrize("change", [{"nucleus": 0}, {"nucleus": 2.5}, {"shrinkage": 0}])
def test_other_bad_fields(change):
    with pytest.raises(ms.ModelError, match=next(iter(change))):
        ms.Polymer(growth=1, **change)


@pytest.mark.parametrize("prefix", ["", "gdp_"])
def test_two_species_name_the_inequality_that_fails(prefix):
    with pytest.raises(ms.ModelError, match=f"but {prefix}growth 3 >= {prefix}unbinding 2"):
        ms.steady_state(ms.TwoSpeciesPolymer(**TWO | {prefix + "growth": 3}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": {}}, "at least one"),
        ({"start": {"x": -1}}, "start of x"),
        ({"start": {"x": 0, "t": 0}}, "reserved"),
        ({"parameters": {"k": 1, "x": 1}}, "both a variable and a parameter"),
        ({"parameters": {"k": math.nan}}, "parameter k"),
        ({"parameters": {"k": -2}}, r"jump 1 \(x \+1 at 'k'\) must be .* not -2"),
        ({"jumps": [({"X": 1}, 1)]}, "did you mean 'x'"),
        ({"jumps": [({"x": 0.5}, 1)]}, "whole number"),
        ({"jumps": [({"x": 0}, 1)]}, "changes nothing"),
        ({"jumps": [("k", {"x": 1})]}, "must be a pair"),
        ({"jumps": [({"x": 1}, len)]}, "rate of jump 1"),
        ({"until": "t > 1"}, "depends on the time"),
        ({"until": 5}, "must be a condition"),
    ],
)
def test_a_malformed_model(change, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.Model(**FIELDS | change)


def test_forms_of_a_matrix_are_one_model():
    rates = np.array([[0, 0.1, 0.2], [3, 0, 0], [0, 0, 0]])
    forms = [rates - np.diag(rates.sum(axis=1)), sparse.coo_matrix(rates), rates.tolist()]
    assert all(ms.Model.from_matrix(form) == ms.Model.from_matrix(rates) for form in forms)
    assert ms.Model.from_matrix(2 * rates) != ms.Model.from_matrix(rates)


@pytest.mark.parametrize(
    ("rates", "start", "message"),
    [
        ([[-1, 2], [1, -2]], 0, "looks transposed"),
        ([[0.5, 0.5], [0.2, 0.8]], 0, "minus the row sum"),
        ([[0, -1], [1, 0]], 0, r"rates\[0, 1\]"),
        ([[0, 1], [math.nan, 0]], 0, r"rates\[1, 0\]"),
        ([[0, 1, 2]], 0, "square"),
        ([[0, 1], [1]], 0, "real numbers"),
        ([[0, 1j], [1, 0]], 0, "real numbers"),
        ([[0, 1], [1, 0]], 2, "from 0 to 1"),
    ],
)
def test_a_malformed_matrix(rates, start, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.Model.from_matrix(rates, start)
