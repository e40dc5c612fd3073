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
import pyomo.core as pyomo

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints, inner, largest, pick
from lpmdp.base.errors import SolverError
from lpmdp.dp.evaluation import Evaluator
from lpmdp.dp.policy_iteration import GreedyPolicy, policy_iteration
from lpmdp.lp.compiling import compiled
from lpmdp.lp.engine import FarkasRay, OutOfTime, RawSolution
from lpmdp.lp.formulation import weighted
from lpmdp.lp.full_lp import with_valid_signs
from lpmdp.lp.highs import Highs
from lpmdp.mdp.answer import Policy, Status
from lpmdp.mdp.limits import Row, lagrangian_cost

_GAP = 2e-12
_MISS = 1e-11
_QUICK_ROUNDS = 2
# The master is scaled up by this much, so that HiGHS's tolerance falls under the two above.
_MAGNIFY = 1e3
# HiGHS refuses entries from 1e15 up, which a bound near 0 would otherwise make.
_LARGEST_ENTRY = 4e14


@dataclass(frozen=True, eq=False)
class _Column:
    """A deterministic policy, its occupation of each state, and its total of each row."""

    pairs: Ints
    occupation: Floats
    totals: Floats

    def total(self, amounts: Floats) -> float:
        return inner(pick(amounts, self.pairs), self.occupation)


class Decomposition:
    def __init__(self, evaluator: Evaluator, rows: Sequence[Row], first: GreedyPolicy) -> None:
        self._evaluator, self._rows, self._best = evaluator, rows, first
        self._columns: list[_Column] = []
        self._columns.append(self._column(first.pairs))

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
            master = self._master(np.array(costs), rows, scales)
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
        guess = self._columns[-1].occupation if self._columns else None
        occupation = self._evaluator.chain(Policy.of(pairs)).occupation(guess, self._evaluator.accuracy)
        return _Column(pairs, occupation, np.array([inner(pick(row.amounts, pairs), occupation) for row in self._rows]))

    def _totals(self) -> Floats:
        return np.array([column.totals for column in self._columns])

    def _master(self, costs: Floats | None, rows: Sequence[Row], scales: Floats) -> "_MasterSolution":
        """The cheapest mix within the rows; with no `costs`, the mix that misses them least."""
        # Late policies differ in their last digits, so all are measured from the newest.
        totals = self._totals()
        units = np.maximum(scales / _MAGNIFY, np.abs(totals).max(axis=0) / _LARGEST_ENTRY)
        centre, count = totals[-1], len(totals)
        model = pyomo.ConcreteModel()
        model.weight = pyomo.Var(range(count), domain=pyomo.NonNegativeReals)
        model.over = pyomo.Var(range(len(rows)), bounds=(0, None if costs is None else 0))
        model.under = pyomo.Var(range(len(rows)), bounds=(0, None if costs is None else 0))
        weight = list(model.weight.values())
        model.whole = pyomo.Constraint(expr=weighted(np.ones(count), weight) == 1)
        model.limit = pyomo.Constraint(pyomo.Any)
        for k, row in enumerate(rows):
            ends = [(end - centre[k]) / units[k] if np.isfinite(end) else None for end in (row.lower, row.upper)]
            if ends != [None, None]:
                total = weighted((totals[:, k] - centre[k]) / units[k], weight)
                model.limit[k] = (ends[0], total - model.over[k] + model.under[k], ends[1])
        if costs is None:
            unit = 1 / _MAGNIFY
            model.cost = pyomo.Objective(expr=sum(model.over.values()) + sum(model.under.values()) + 0 * weight[0])
        else:
            unit = max(abs(costs[-1]), 1e-6 * largest(costs)) / _MAGNIFY or 1.0
            model.cost = pyomo.Objective(expr=weighted((costs - costs[-1]) / unit, weight))
        matrices = compiled(model)
        with clock.limited_to(None):
            highs = Highs(matrices, row_scale=np.ones(len(matrices.constraints)))
            highs.set_cost(matrices.cost, scale=1.0)
            run = highs.solve()
        if run.status is not Status.OPTIMAL:
            raise SolverError("The decomposition's master program lost its solution to rounding.")
        weights, duals = run.x[matrices.positions(weight)].clip(min=0), np.zeros(len(rows))
        duals[list(model.limit)] = run.duals[matrices.positions(model.limit.values())]
        objective = run.bound * unit + (0.0 if costs is None else costs[-1])
        return _MasterSolution(weights / weights.sum(), with_valid_signs(rows, -duals * unit / units), objective)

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
