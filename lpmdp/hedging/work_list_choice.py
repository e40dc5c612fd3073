"""Choose among candidate work lists, by their mean cost or their worst regret over the scenarios.

Costing every candidate in every scenario would take a linear program for each of the pairs. The search is best-first
instead. The scenarios' Benders cuts bound each candidate's objective from below. The candidates with the lowest bounds
are costed, which gives more cuts, until no candidate that is left can beat the best one. The answer is the one that
costing them all would give.

A scenario's own list tends to spend its whole budget, so it overspends wherever more assets fail. If no candidate keeps
the limits in enough scenarios, further ones come from the master problem of Benders decomposition:

    minimise    the mean over the scenarios of their first optimality cuts at n
    subject to  each feasibility cut of scenario s is at most 0 at n, unless z[s] = 1,
                Σ z[s] is at most the number of scenarios in which the limits may be broken,
                n gives each asset one action, and n and z are integers.

Every list that keeps the limits satisfies these rows, so there is no such list if the master problem is infeasible.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, max_abs
from lpmdp.base.errors import InfeasibleError, OutOfTime, SolverError
from lpmdp.base.words import counted
from lpmdp.hedging.base import Costing, Criterion, Goal
from lpmdp.hedging.work_lists import Affine, Cuts, ListCosting, WorkList
from lpmdp.lp.drivers import solve_milp
from lpmdp.mdp.check import TOLERANCE, Check
from lpmdp.mdp.equations import LinearRows

# Each round builds every scenario again, so the number of lists in a round doubles, up to this many.
_MAX_BATCH = 8
# Each proposal of the master problem is costed in every scenario, so their number is limited.
_MAX_PROPOSALS = 20
# The master problem only proposes a list, so it stops within this share of the mean cost.
_MASTER_GAP = 1e-7
# The integer solver's tolerance may admit a list that is just over a limit. The cuts are then tightened by this share
# of their largest coefficient.
_RETRY_MARGIN = 1e-5
# A cut and a cost each carry the error that their certificates allow, so they may cross by this share of the cost.
_CUT_TOLERANCE = 100 * TOLERANCE


@dataclass(frozen=True)
class Choice:
    """The best candidate, and what the search learnt."""

    work: WorkList
    objective: float
    """The mean cost rate, or the worst regret."""
    bound: float
    """No list that keeps the limits in enough scenarios has a lower objective, whether or not it is a candidate."""
    is_closed: bool
    """Whether the objective meets that bound."""
    stopped: bool
    uncosted: int
    """The number of candidates that were set aside because some scenario could not cost them."""
    check: Check


class WorkListSearch:
    """The search. `optima` has each scenario's own optimal cost rate, or None if it has none.

    `cost` costs some lists in every scenario, and its answer is indexed by scenario and then by list.
    """

    def __init__(
        self,
        nominal: Cuts,
        scenarios: Sequence[Cuts],
        optima: Sequence[float | None],
        goal: Goal,
        cost: Callable[[Sequence[WorkList]], list[list[Costing]]],
    ) -> None:
        self._nominal = nominal
        self._scenarios = scenarios
        self._goal = goal
        self._cost = cost
        self._has_optimum = np.array([optimum is not None for optimum in optima])
        self._optima = np.array([optimum or 0.0 for optimum in optima])
        self._required = goal.required(len(scenarios))
        self._may_break = len(scenarios) - self._required
        self._scale = max_abs(self._optima)

        # The variables are the cells, by lot and action, that the nominal model and every scenario allow.
        is_allowed = nominal.is_allowed.copy()
        for scenario in scenarios:
            is_allowed &= self._by_nominal_action(scenario, scenario.is_allowed) > 0
        self._lot, self._action = np.nonzero(is_allowed)
        cells = zip(self._lot.tolist(), self._action.tolist(), strict=True)
        self._cell_of = {(lot, nominal.actions[action]): cell for cell, (lot, action) in enumerate(cells)}

        self._free_cost = [self._on_cells(scenario, scenario.free_cost) for scenario in scenarios]
        self._optimality = [[self._on_cells(each, cut) for cut in each.optimality] for each in scenarios]
        self._feasibility = [[self._on_cells(each, cut) for cut in each.feasibility] for each in scenarios]

        self._objectives: dict[WorkList, float] = {}
        """The objective of each list that was costed. It is infinite if the list cannot be chosen."""
        self._best: WorkList | None = None
        self._uncosted = 0
        self._most_kept = 0
        self._worst_crossing = 0.0

    def choose(self, candidates: Sequence[WorkList]) -> Choice:
        """Return the best candidate. Raise InfeasibleError if it is proved that no list keeps the limits."""
        solvable = int(self._has_optimum.sum())
        if solvable < self._required:
            raise InfeasibleError(
                f"No plan can keep the limits in {self._required} of {counted(len(self._scenarios), 'scenario')}: "
                f"in {len(self._scenarios) - solvable} of them the limits cannot be met at all. "
                f"{self._cure(candidates)}"
            )
        stopped = False
        try:
            self._search([work for work in candidates if self._is_allowed(work)])
            if self._best is None:
                self._propose_lists(candidates)
        except OutOfTime:
            if self._best is None:
                raise
            stopped = True
        assert self._best is not None
        objective = self._objectives[self._best]
        bound = min(self._bound_on_every_list(), objective)
        is_closed = objective - bound <= TOLERANCE * self._scale
        return Choice(self._best, objective, bound, is_closed, stopped, self._uncosted, self._check())

    # Best-first search.

    def _search(self, candidates: Sequence[WorkList]) -> None:
        counts = self._counts_of(candidates)
        batch_size = 1
        while True:
            bounds = self._bound_objectives(counts)
            is_open = (bounds < self._to_beat()) & [work not in self._objectives for work in candidates]
            if not is_open.any():
                return
            # Bounds that differ only by rounding are tied, and the earlier candidate then comes first.
            is_lowest = bounds <= bounds[is_open].min() + TOLERANCE * self._scale
            order = np.argsort(np.where(is_lowest, -np.inf, bounds), kind="stable")
            clock.progress(f"work lists: {len(self._objectives)} costed, and {is_open.sum()} may be better")
            self._evaluate([candidates[index] for index in order[is_open[order]][:batch_size]])
            batch_size = min(2 * batch_size, _MAX_BATCH)

    def _to_beat(self) -> float:
        return np.inf if self._best is None else self._objectives[self._best] - TOLERANCE * self._scale

    def _evaluate(self, lists: Sequence[WorkList]) -> None:
        """Cost these lists in every scenario, and keep their cuts and the best of them."""
        costings = self._cost(lists)
        for position, work in enumerate(lists):
            by_scenario = [row[position] for row in costings]
            self._add_cuts(by_scenario)
            self._objectives[work] = np.inf
            if any(costing.cost_rate is None for costing in by_scenario):
                clock.stop_if_out_of_time("costing the work lists")
                self._uncosted += 1
                continue
            costs = np.array([costing.cost_rate for costing in by_scenario])
            is_kept = np.array([not costing.broken for costing in by_scenario])
            self._compare_with_cuts(work, costs, is_kept)
            self._most_kept = max(self._most_kept, int(is_kept.sum()))
            if is_kept.sum() >= self._required:
                self._objectives[work] = self._objective(costs)
            if self._objectives[work] < self._to_beat():
                self._best = work

    def _objective(self, costs: Floats) -> float:
        if self._goal.criterion is Criterion.MEAN:
            return float(costs.mean())
        return float((costs - self._optima)[self._has_optimum].max())

    def _add_cuts(self, by_scenario: Sequence[Costing]) -> None:
        for index, (scenario, costing) in enumerate(zip(self._scenarios, by_scenario, strict=True)):
            if isinstance(costing, ListCosting):
                self._optimality[index] += [self._on_cells(scenario, cut) for cut in costing.optimality]
                self._feasibility[index] += [self._on_cells(scenario, cut) for cut in costing.feasibility]

    # Bounds.

    def _bound_costs(self, counts: sparse.csr_array) -> tuple[Floats, Floats, Bools]:
        """Return three arrays by list and scenario.

        They are the cost with no later limits, a lower bound on the cost if the list keeps the limits, and whether it
        is known to break them.
        """
        free = np.column_stack([counts @ cut.slope + cut.constant for cut in self._free_cost])
        within_limits = free.copy()
        is_broken = np.tile(~self._has_optimum, (counts.shape[0], 1))
        for index in range(len(self._scenarios)):
            for cut in self._optimality[index]:
                within_limits[:, index] = np.maximum(within_limits[:, index], counts @ cut.slope + cut.constant)
            for cut in self._feasibility[index]:
                is_broken[:, index] |= counts @ cut.slope + cut.constant > 0
        return free, within_limits, is_broken

    def _bound_objectives(self, counts: sparse.csr_array) -> Floats:
        return np.array([self._bound_objective(*row) for row in zip(*self._bound_costs(counts), strict=True)])

    def _bound_objective(self, free: Floats, within_limits: Floats, is_broken: Bools) -> float:
        """Bound one list's objective, supposing that it breaks the limits wherever that would help it most."""
        spare = self._may_break - int(is_broken.sum())
        if spare < 0:
            return np.inf
        costs = np.where(is_broken, free, within_limits)
        if self._goal.criterion is Criterion.MEAN:
            gain = costs - free
        else:
            gain = np.where(is_broken, -np.inf, costs - self._optima)
        relaxed = np.argsort(-gain)[:spare]
        costs[relaxed] = free[relaxed]
        return self._objective(costs)

    def _bound_on_every_list(self) -> float:
        """A list costs at least a scenario's optimum if it keeps the limits, and otherwise its optimum with none."""
        if self._goal.criterion is Criterion.REGRET:
            # The list keeps the limits in at least one scenario, and its regret there is not negative.
            return 0.0
        free = np.array([self._least_and_greatest(cut)[0] for cut in self._free_cost])
        return self._bound_objective(free, np.maximum(self._optima, free), ~self._has_optimum)

    def _least_and_greatest(self, cut: Affine) -> tuple[float, float]:
        """Return the range of an affine function over all lists."""
        first_of_lot = np.searchsorted(self._lot, np.arange(len(self._nominal.lots)))
        least = np.minimum.reduceat(cut.slope, first_of_lot) @ self._assets_in_lot
        greatest = np.maximum.reduceat(cut.slope, first_of_lot) @ self._assets_in_lot
        return float(least) + cut.constant, float(greatest) + cut.constant

    def _compare_with_cuts(self, work: WorkList, costs: Floats, is_kept: Bools) -> None:
        """Record how far a cut passes a certified cost. A sound cut never does."""
        free, within_limits, _ = self._bound_costs(self._counts_of([work]))
        crossing = np.where(is_kept, within_limits[0], free[0]) - costs
        self._worst_crossing = max(self._worst_crossing, float(crossing.max()) / (max_abs(costs) or 1.0))

    def _check(self) -> Check:
        if self._worst_crossing > _CUT_TOLERANCE:
            return Check(False, "a bound by which work lists were ruled out is above a certified cost")
        return Check(True, "the bounds by which work lists were ruled out agree with every cost that was certified")

    # Further candidates.

    def _propose_lists(self, candidates: Sequence[WorkList]) -> None:
        """Cost the master problem's proposals until one keeps the limits. Raise an error if none does."""
        scenarios = f"{self._required} of {counted(len(self._scenarios), 'scenario')}"
        if len(np.unique(self._lot)) < len(self._nominal.lots):
            raise InfeasibleError(
                "No work list can be followed in every scenario, because some asset has no action that all of them "
                "allow. Vary only the values that leave the assets' actions as they are."
            )
        margin = 0.0
        for _ in range(_MAX_PROPOSALS):
            clock.stop_if_out_of_time("looking for a work list that keeps the limits")
            work, is_infeasible = self._solve_master(margin)
            if is_infeasible and not margin:
                raise InfeasibleError(
                    f"No work list in whole assets keeps the limits in {scenarios}. {self._cure(candidates)}"
                )
            if work is None or (margin and work in self._objectives):
                break
            if work in self._objectives:
                margin = _RETRY_MARGIN
                continue
            self._evaluate([work])
            if self._best is not None:
                return
        clock.stop_if_out_of_time("looking for a work list that keeps the limits")
        raise SolverError(
            f"No work list was found that keeps the limits in {scenarios}, though one may exist. "
            f"{self._cure(candidates)}"
        )

    def _solve_master(self, margin: float) -> tuple[WorkList | None, bool]:
        """Return the master problem's list, if one was found, and whether the problem is infeasible."""
        cell_count = len(self._lot)
        solvable = np.flatnonzero(self._has_optimum)
        size = cell_count + len(solvable)
        sum_by_lot = sparse.csr_array(
            (np.ones(cell_count), (self._lot, np.arange(cell_count))), (len(self._nominal.lots), size)
        )
        sum_of_broken = np.append(np.zeros(cell_count), np.ones(len(solvable)))
        rows: list[LinearRows] = [
            (sum_by_lot, self._assets_in_lot, self._assets_in_lot),
            (sum_of_broken[None], 0.0, float(len(solvable) - self._required)),
        ]
        for position, index in enumerate(solvable.tolist()):
            for cut in self._feasibility[index]:
                least, greatest = self._least_and_greatest(cut)
                if greatest <= 0:
                    continue
                coefficients = np.pad(self._above_least(cut.slope), (0, len(solvable)))
                tightening = margin * max_abs(coefficients)
                coefficients[cell_count + position] = -greatest - tightening
                rows.append((coefficients[None], -np.inf, -least - tightening))

        mean_slope = np.mean([self._optimality[index][0].slope for index in solvable.tolist()], axis=0)
        objective = np.pad(self._above_least(mean_slope), (0, len(solvable)))
        solution, bound = solve_milp(objective, size, rows, _MASTER_GAP * self._scale)
        if solution is None:
            return None, bound == np.inf
        counts = np.zeros(self._nominal.is_allowed.shape)
        counts[self._lot, self._action] = solution[:cell_count]
        return WorkList.of(counts, self._nominal.actions), False

    def _above_least(self, slope: Floats) -> Floats:
        """Subtract each lot's least slope, so that the integer solver sees the differences between its actions."""
        first_of_lot = np.searchsorted(self._lot, np.arange(len(self._nominal.lots)))
        return slope - np.minimum.reduceat(slope, first_of_lot)[self._lot]

    def _cure(self, candidates: Sequence[WorkList]) -> str:
        """Name a confidence that some candidate is known to reach, after costing the most promising one."""
        allowed = [work for work in candidates if self._is_allowed(work)]
        if allowed and self._has_optimum.any():
            _, _, is_broken = self._bound_costs(self._counts_of(allowed))
            safest = allowed[int(is_broken.sum(axis=1).argmin())]
            if safest not in self._objectives:
                clock.within_time(lambda: self._evaluate([safest]), None)
        # The share is rounded down, so that it asks for no more scenarios than the list keeps.
        share = 1000 * self._most_kept // len(self._scenarios) / 1000
        if not share:
            return "Loosen the limits."
        return (
            f"One list keeps them in {counted(self._most_kept, 'scenario')}. Loosen the limits, or give "
            f"--confidence {share:g}."
        )

    # Lists and cuts as vectors over the cells.

    @property
    def _assets_in_lot(self) -> Floats:
        return np.array([count for _, _, count in self._nominal.lots], dtype=float)

    def _is_allowed(self, work: WorkList) -> bool:
        return all((lot, action) in self._cell_of for lot, action, _ in work.entries)

    def _counts_of(self, lists: Sequence[WorkList]) -> sparse.csr_array:
        cells = [self._cell_of[lot, action] for work in lists for lot, action, _ in work.entries]
        counts = [float(count) for work in lists for _, _, count in work.entries]
        row_starts = np.cumsum([0, *(len(work.entries) for work in lists)])
        return sparse.csr_array(
            (np.array(counts), np.array(cells, dtype=int), row_starts), (len(lists), len(self._lot))
        )

    def _on_cells(self, scenario: Cuts, cut: Affine) -> Affine:
        return Affine(self._by_nominal_action(scenario, cut.slope)[self._lot, self._action], cut.constant)

    def _by_nominal_action(self, scenario: Cuts, by_action: np.ndarray) -> Floats:
        """Put a scenario's columns in the nominal model's order, with 0 for an action that the scenario lacks."""
        ordered = np.zeros(self._nominal.is_allowed.shape)
        for column, action in enumerate(self._nominal.actions):
            if action in scenario.actions:
                ordered[:, column] = by_action[:, scenario.actions.index(action)]
        return ordered
