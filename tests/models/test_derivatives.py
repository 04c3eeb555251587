import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mesolve._models.derivatives import NoDerivative, signed_parts, slope
from mesolve._models.parser import parse

PRECISE = {n: getattr(mpmath, n) for n in ("exp", "log", "sqrt", "sin", "cos")}


def at(text, a, x):
    return slope(parse(text, ["a", "x"], "rate"), "a", {"a": a}).evaluate({"x": x})


@pytest.mark.parametrize(
    "text",
    [
        "a * x / (a + x) - a**3",
        "x**a / (2**a + x**a)",
        "1 / (1 + (x / a) ** 0.5)",
        "sqrt(a * x) * log(a + x) * -exp(-a * x)",
        "sin(a * x) * cos(a) * (x > 1)",
        "min(a, x) + max(a * x, 3) + abs(x - a)",
    ],
)
def test_against_high_precision_differences(text):
    with mpmath.workdps(40):
        exact = [
            float(mpmath.diff(lambda a, x=x: eval(text, {**PRECISE, "a": a, "x": x}), 1.7))
            for x in map(mpmath.mpf, range(6))
        ]
    assert_allclose(at(text, 1.7, np.arange(6)), exact, rtol=1e-13, atol=1e-30)


def test_what_passes_through_infinity_does_not_change():
    assert at("1 + 1 / (1 + (a / x) ** 2)", 2, 0) == 0
    assert at("exp(-a / x)", 2, 0) == 0
    assert at("1 / (1 + exp(a * x))", 2, 1000) == 0


def test_kinks_and_thresholds():
    assert np.isfinite(at("min(a, x)", 2, np.arange(4))).tolist() == [True, True, False, True]
    assert at("max(0, a * (2 - x))", 3, 2) == 0
    assert np.isfinite(at("sqrt(a * a * x)", 0, np.arange(2))).tolist() == [True, False]
    assert at("sqrt(a**4) + (a * a) ** 0.75", 0, 1) == 0
    for text in ("x < a", "x // a", "x % a", "x and a"):
        with pytest.raises(NoDerivative, match="threshold"):
            at(text, 2, 1)


def test_signed_parts():
    node, values = parse("sin(t) * (x - 2)", ["t", "x"], "rate"), {"t": [[1], [4]], "x": [0, 2, 5]}
    exact = node.evaluate(values)
    parts = [part.evaluate(values) for part in signed_parts(node)]
    assert_allclose(parts, [exact.clip(0), (-exact).clip(0)], rtol=1e-15, atol=0)
