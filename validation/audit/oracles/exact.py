"""Small chains in rational arithmetic."""

from fractions import Fraction


def visits(rates, inner, source):
    """The mean time in each state of ``inner`` before leaving them, from the given source."""
    rates = [[Fraction(rate) for rate in row] for row in rates]
    rows = [
        [sum(rates[j]) if i == j else -rates[i][j] for i in inner] + [Fraction(term)]
        for j, term in zip(inner, source, strict=True)
    ]
    for k, pivot in enumerate(rows):
        pivot[:] = [entry / pivot[k] for entry in pivot]
        for row in rows:
            if row is not pivot and row[k]:
                row[:] = [a - row[k] * b for a, b in zip(row, pivot, strict=True)]
    return [row[-1] for row in rows]
