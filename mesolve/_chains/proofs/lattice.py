"""The points that whole numbers of jumps can lead to: conserved totals and parities at once."""

import numpy as np

from mesolve._support.arrays import Bools, Floats, Ints


class Lattice:
    """``origin`` plus whole multiples of a basis in echelon form, with its pivots in ``order``."""

    def __init__(self, origin: Ints, changes: Ints, order: Ints) -> None:
        self._origin, self.basis = origin, list[tuple[int, Ints]]()
        rows = [row for row in np.unique(changes, axis=0).astype(object) if any(row)]
        for column in order:
            # Euclid's algorithm leaves one row that moves this variable.
            while len(
                moving := sorted((r for r in rows if r[column]), key=lambda r: abs(r[column]))
            ):
                pivot = moving[0] if moving[0][column] > 0 else -moving[0]
                rest = [row - row[column] // pivot[column] * pivot for row in moving[1:]]
                rows = [row for row in rows if not row[column]] + rest
                if not any(row[column] for row in rest):
                    self.basis.append((int(column), pivot.astype(np.int64)))
                    break
                rows.append(pivot)

    def nearest(self, points: Floats | Ints) -> Ints:
        states = np.tile(self._origin, (len(points), 1))
        for column, row in self.basis:
            steps = np.rint((points[:, column] - states[:, column]) / row[column])
            states += steps.astype(np.int64)[:, None] * row
        return states

    def holds(self, states: Ints) -> Bools:
        return np.asarray((self.nearest(states) == states).all(axis=1))

    def count(self, low: Floats, high: Floats) -> float:
        """At least the number of points in a box."""
        sides = [(high[column] - low[column]) / row[column] for column, row in self.basis]
        return float(np.prod(np.floor(sides).clip(-1, 1e30) + 1))

    def points(self, low: Floats, high: Floats) -> Ints:
        """Those in a box."""
        states = self._origin[None]
        for column, row in self.basis:
            first = -((states[:, column] - int(low[column])) // row[column])
            counts = ((int(high[column]) - states[:, column]) // row[column] - first + 1).clip(0)
            steps = np.arange(counts.sum()) + np.repeat(first + counts - np.cumsum(counts), counts)
            states = np.repeat(states, counts, axis=0) + steps[:, None] * row
        inside: Ints = states[((low <= states) & (states <= high)).all(axis=1)]
        return inside
