"""The rest of a passage under periodic rates: whole periods by the monodromy, then part of one."""

import numpy as np
from scipy.special import binom

from mesolve._chains.passage.monodromy import ARRIVED, FAILED, Monodromy
from mesolve._chains.passage.periodic import OverPeriods
from mesolve._chains.passage.timetable import Timetable
from mesolve._chains.transient.window import Snapshot
from mesolve._results.passage import Curve
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats, Ints


class Stroboscopic(OverPeriods):
    """Of the ``share`` of all runs that may yet arrive when the map begins; ``failed`` cannot."""

    def __init__(self, monodromy: Monodromy) -> None:
        self.monodromy, self.scale = monodromy, monodromy.period
        monodromy.resolve(0)
        self.share, self.failed = float(monodromy.start.sum()), float(monodromy.first_sinks[FAILED])
        ends = monodromy.visits(0) @ monodromy.sinks
        total = ends[ARRIVED] + ends[FAILED]
        self.probability, self._never = float(ends[ARRIVED] / total), float(ends[FAILED] / total)
        self._tables: dict[tuple[bytes, bytes], Timetable] = {}

    @property
    def accuracy(self) -> Accuracy:  # type: ignore[override]
        own = self.monodromy
        return Accuracy("monodromy", own.error + own.leak / self.share, False)

    def moment(self, order: int) -> float:
        """For those who arrive. The arrivals of all periods add up to those of one, from a sum."""
        own, total = self.monodromy, 0.0
        own.resolve(order)
        for power in range(order + 1):
            visits = own.visits(power)
            if part := float(visits @ own.sinks[:, ARRIVED]):
                if power < order:
                    table = self._table(np.flatnonzero(visits), visits)
                    part *= table.masses @ (table.times - own.begin) ** (order - power)
                    part /= table.arrived
                total += binom(order, power) * own.period**power * part
        return float(total / (own.visits(0) @ own.sinks[:, ARRIVED]))

    def log_curve(self, curve: Curve, times: Floats, relative: bool) -> Floats:
        """Of ``cdf`` or ``sf``, for those who arrive."""
        own, (periods, parts) = self.monodromy, np.divmod(times, self.scale)
        weights, arrived = self._after(periods)
        chances, ones, side = own.chances(), np.ones(len(own.start)), curve != "cdf"
        values = weights @ (own.matrix @ chances) if side else arrived
        weights *= own.sinks[:, ARRIVED] > 0
        # Late periods are all alike, so a table for each is mostly cheaper than one for each state.
        for count in np.unique(periods[weights.any(axis=1)]):
            if len(self._tables) < len(ones):
                row = weights[here := periods == count][0]
                split = self._table(np.flatnonzero(row), row).split(own.begin + parts[here])
                values[here] += row.sum() * split[side]
                weights[here] = 0.0
        for place in np.flatnonzero(weights.any(axis=0)):
            split = self._table(np.array([place]), ones).split(own.begin + parts)
            values += weights[:, place] * split[side]
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(values / (own.start @ chances)))

    def _after(self, periods: Floats) -> tuple[Floats, Floats]:
        """The probabilities of the states, and of having arrived, by repeated squaring."""
        own, size = self.monodromy, len(self.monodromy.start)
        power = np.block([[own.matrix, own.sinks], [np.zeros((3, size)), np.eye(3)]])
        rows = np.tile(np.pad(own.start, (0, 3)), (len(periods), 1))
        while periods.any():
            power /= power.sum(axis=1, keepdims=True)  # or else rounding would be a way out
            periods, odd = np.divmod(periods, 2)
            rows[odd > 0] = rows[odd > 0] @ power
            power = power @ power
        return rows[:, :size], rows[:, size + ARRIVED]

    def _table(self, places: Ints, weights: Floats) -> Timetable:
        """Of one period, from these states."""
        own, weights = self.monodromy, weights[places] / weights[places].sum()
        rounded = np.rint(np.log(weights.clip(1e-300)) / own.ledger.budget.aim())
        if (key := (places.tobytes(), rounded.tobytes())) not in self._tables:
            assert own.target
            first = Snapshot(own.states[places], weights, time=own.begin)
            expected = max(float(weights @ own.sinks[places, ARRIVED]), 1e-200)
            table = Timetable(own.process, own.target, first, own.period, own.ledger, expected)
            table.reach(own.begin + own.period)
            self._tables[key] = table
        return self._tables[key]
