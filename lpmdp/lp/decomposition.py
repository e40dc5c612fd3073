"""Dantzig-Wolfe decomposition of the dual linear program.

Every occupation measure is a mix of those of deterministic policies. A small master program mixes the policies found
so far, within the limits:

    minimise Σ cost[p]·weight[p]   subject to   lower ≤ Σ total[p]·weight[p] ≤ upper,   Σ weight[p] = 1,   weight ≥ 0

Its duals are the limits' Lagrange multipliers. Policy iteration on the Lagrangian, the pricing problem, finds the next
policy, or shows that none would help.
Until some mix meets the limits, the master minimises the amount by which they are missed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints, inner, largest, pick
from lpmdp.base.errors import SolverError
from lpmdp.dp.evaluation import Evaluator
from lpmdp.dp.policy_iteration import GreedyPolicy, policy_iteration
from lpmdp.lp.engine import FarkasRay, OutOfTime, RawSolution, with_valid_signs
from lpmdp.lp.matrices import Matrices
from lpmdp.lp.solvers import Solver
from lpmdp.mdp.answer import Policy
from lpmdp.mdp.limits import Row, lagrangian_cost

_GAP = 2e-12
_MISS = 1e-11
_QUICK_ROUNDS = 2
# The master is scaled up by this much, so that HiGHS's tolerance falls under the two above.
_MAGNIFY = 1e3
# HiGHS refuses entries from 1e15 up, which a bound near 0 would otherwise make.
_LARGEST_ENTRY = 4e14
_DEAREST, _RESCALINGS = 1e12, 5


@dataclass(frozen=True, eq=False)
class _Column:
    """A deterministic policy, its occupation of each state, and its total of each row."""

    pairs: Ints
    occupation: Floats
    totals: Floats

    def total(self, amounts: Floats) -> float:
        return inner(pick(amounts, self.pairs), self.occupation)


class Decomposition:
    def __init__(self, evaluator: Evaluator, rows: Sequence[Row], first: GreedyPolicy, solver: Solver) -> None:
        self._evaluator, self._rows, self._best, self._solver = evaluator, rows, first, solver
        self._columns: list[_Column] = []
        self._columns.append(self._column(first.pairs))

    def add_policies(self, policies: Sequence[Ints]) -> None:
        for pairs in policies:
            self._columns.append(self._column(pairs))

    def minimise(self, cost: Floats, rows: Sequence[Row]) -> RawSolution | FarkasRay:
        occupation = float(self._columns[0].occupation.sum())
        scales = np.array([row.scale(occupation) for row in rows])
        nothing = np.zeros(len(cost))
        while (master := self._master(None, rows, scales)).objective > _MISS:
            if clock.out_of_time():
                raise OutOfTime
            clock.progress(f"decomposition: {len(self._columns)} policies, limits missed by {master.objective:.1e}")
            gain = self._add_best(nothing, master)
            if self._best.finished and gain <= max(_GAP, 0.5 * master.objective):
                if gain <= 0.5 * master.objective:
                    return FarkasRay(master.multipliers)
                break
        rows = [_stretched(row, total) for row, total in zip(rows, master.weights @ self._totals(), strict=True)]
        costs = [column.total(cost) for column in self._columns]
        while True:
            master = self._cheapest_mix(np.array(costs), rows, scales)
            if clock.out_of_time():
                return self._raw_solution(master, finished=False)
            size = max(abs(master.objective), float(np.abs(master.multipliers) @ scales))
            # Any better policy will do until none is found quickly. Only then must it be the best.
            gain = self._add_best(cost, master, _QUICK_ROUNDS)
            if gain <= _GAP * size:
                gain = self._add_best(cost, master)
            if self._best.finished and gain <= _GAP * size:
                return self._raw_solution(master, finished=True)
            clock.progress(f"decomposition: {len(self._columns)} policies, gap {gain / (size or 1):.1e}")
            costs += [column.total(cost) for column in self._columns[len(costs) :]]

    def _add_best(self, cost: Floats, master: "_MasterSolution", rounds: int = 0) -> float:
        """Add the best policy at the mix's multipliers, and return how much less than the mix it costs at them."""
        self._best = policy_iteration(
            self._evaluator, lagrangian_cost(cost, self._rows, master.multipliers), self._best, rounds
        )
        if any(np.array_equal(column.pairs, self._best.pairs) for column in self._columns):
            return 0.0
        used = [(weight, self._columns[at]) for at, weight in enumerate(master.weights) if weight > 0]
        self._columns.append(new := self._column(self._best.pairs))
        prices = master.multipliers
        return float(
            sum(w * (old.total(cost) - new.total(cost) + prices @ (old.totals - new.totals)) for w, old in used)
        )

    def _column(self, pairs: Ints) -> _Column:
        watched = [self._evaluator.mdp.cost, *(row.amounts for row in self._rows)]
        guess = self._columns[-1].occupation if self._columns else None
        occupation = self._evaluator.chain(Policy.of(pairs)).occupation(guess, self._evaluator.accuracy, watched)
        return _Column(pairs, occupation, np.array([inner(pick(row.amounts, pairs), occupation) for row in self._rows]))

    def _totals(self) -> Floats:
        return np.array([column.totals for column in self._columns])

    def _cheapest_mix(self, costs: Floats, rows: Sequence[Row], scales: Floats) -> "_MasterSolution":
        """Costs are measured from one near the answer, so that a prohibitive policy does not blur the rest."""
        near = float(costs[-1])
        for _ in range(_RESCALINGS):
            master = self._master(costs, rows, scales, near)
            size = float(np.abs(costs) @ master.weights)
            if not size or 1e-2 * size <= abs(near) <= 1e2 * size:
                break
            near = size
        return master

    def _master(
        self, costs: Floats | None, rows: Sequence[Row], scales: Floats, near: float = 0.0
    ) -> "_MasterSolution":
        """The cheapest mix within the rows; with no `costs`, the mix that misses them least."""
        # Late policies differ in their last digits, so all are measured from the newest.
        totals = self._totals()
        units = np.maximum(scales / _MAGNIFY, np.abs(totals).max(axis=0) / _LARGEST_ENTRY)
        centre, count = totals[-1], len(totals)
        misses = np.kron([-1.0, 1.0], np.eye(len(rows)))[:, : 2 * len(rows) * (costs is None)]
        lower, upper = ((np.array([getattr(row, end) for row in rows]) - centre) / units for end in ("lower", "upper"))
        limits = np.hstack([((totals - centre) / units).T, misses]), lower, upper
        whole = np.append(np.ones(count), np.zeros(misses.shape[1]))[None]
        if costs is None:
            unit, cost = 1 / _MAGNIFY, 1 - whole[0]
        else:
            unit = (abs(near) or largest(costs)) / _MAGNIFY or 1.0
            cost = ((costs - near) / unit).clip(-_DEAREST, _DEAREST)
        run = self._solver.master(Matrices.of(cost, [limits, (whole, 1.0, 1.0)]))
        weights, multipliers = run.x[:count].clip(min=0), with_valid_signs(rows, -run.duals[:-1] * unit / units)
        if not weights.any():
            raise SolverError("The decomposition's master program lost its weights to rounding.")
        return _MasterSolution(weights / weights.sum(), multipliers, run.bound * unit + near)

    def _raw_solution(self, master: "_MasterSolution", finished: bool) -> RawSolution:
        used = [(weight, self._columns[at]) for at, weight in enumerate(master.weights) if weight > 0]
        pairs, position = np.unique(np.concatenate([column.pairs for _, column in used]), return_inverse=True)
        occupation = np.bincount(position, np.concatenate([weight * column.occupation for weight, column in used]))
        return RawSolution(
            pairs[occupation > 0], occupation[occupation > 0], master.multipliers, finished, best=self._best
        )


@dataclass(frozen=True, eq=False)
class _MasterSolution:
    weights: Floats
    multipliers: Floats
    objective: float


def _stretched(row: Row, total: float) -> Row:
    """The row, widened to take in a total that misses it by no more than rounding."""
    return row.between(min(row.lower, total), max(row.upper, total))
