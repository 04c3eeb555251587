import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mesolve as ms
from mesolve._models.parser import parse


def value(text, **values):
    return float(parse(text, values, "the rate").evaluate(values))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2 * x", 7),
        ("-x ** 2", -9),
        ("2 * x ^ 2 + 1", 19),
        ("2 ** x ** 2", 512),
        ("2 ** -x * 8", 1),
        ("x - 2 - 1", 0),
        ("12 / x / 2", 2),
        ("-7 // x", -3),
        ("-7 % x", 2),
        ("(x > 1) + (x > 2)", 2),
        ("1 < x < 3", 0),
        ("1 < x <= 3 != 4", 1),
        ("(5 < x) < 3", 1),
        ("x and 5", 1),
        ("0 and x or x", 1),
        ("not x == 2 and x", 1),
        ("min(5, x, 4) * max(1, 2)", 6),
        ("abs(-x) + sqrt(4) + log(exp(1.5e0)) + sin(0) + cos(0) + .5", 8),
    ],
)
def test_meaning(text, expected):
    assert math.isclose(value(text, x=3), expected, rel_tol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends too soon"),
        ("(x", "ends too soon"),
        ("x = 1", "compare with =="),
        ("2x", "unexpected 'x'"),
        ("x.real", r"unexpected '\.'"),
        ("x[0]", r"unexpected '\['"),
        ("__import__('os')", "unknown function"),
        ("x if x else 1", "unexpected 'if'"),
        ("exp(x, x)", "one argument"),
        ("min(x)", "two or more"),
        ("birht * x", "did you mean 'birth'"),
        ("9 ** 9 ** 9", "exponent"),
        ("x ** 1000", "exponent"),
        ("1e999", "finite"),
        ("x + 1 / 0", "constant part"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("-" * 500 + "x", "nested"),
        ("x" + "+x" * 900, "nested"),
        ("x" + " " * 3000, "characters"),
        ("(0<" * 14 + "x" + "<1)" * 14, "operations"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(ms.ModelError, match=message):
        value(text, x=3, birth=1)


def test_look_alike_names_are_told_apart():
    with pytest.raises(ms.ModelError, match="only looks like"):
        value("\N{MICRO SIGN}", **{"\N{GREEK SMALL LETTER MU}": 1})


@given(st.lists(st.sampled_from([*"x1+-*/%^<(), .e", "not", "or", "min", "=="]), max_size=12))
def test_any_text_is_read_or_refused(tokens):
    try:
        expression = parse("".join(tokens), ["x"], "the rate")
    except ms.ModelError:
        return
    assert expression.evaluate({"x": 2}).shape == ()
