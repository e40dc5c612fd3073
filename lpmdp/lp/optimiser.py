"""Solving one MDP under its rows: choosing the method, and falling back when rounding defeats one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lpmdp.base.arrays import Floats, largest
from lpmdp.base.errors import InputError, SolverError
from lpmdp.base.words import quoted, suggestion
from lpmdp.dp.evaluation import ACCURACY, FINE_ACCURACY, Evaluator
from lpmdp.dp.policy_iteration import Best, policy_iteration
from lpmdp.lp.engine import OUT_OF_TIME, Draft, Engine, OutOfTime, Ray
from lpmdp.lp.vertex import finish
from lpmdp.mdp.answer import Impossibility, Optimum, Plan, Policy
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.limits import Row, priced_bounds, priced_cost
from lpmdp.mdp.model import MDP
from lpmdp.mdp.pace import pace_of
from lpmdp.mdp.structure import end_components

METHODS = ("auto", "lp", "decomposition")
NOT_STATIONARY = (
    "The linear program's cost needs a policy that changes with time: the stationary policy drawn from it misses that "
    "cost or a limit. The program's cost is given as a bound."
)

_SMALL_NONZEROS, _SMALL_STATES = 50_000, 1_000
# Each row adds rounds to the decomposition, but hardly slows the simplex method.
_MANY_ROWS, _MODERATE_NONZEROS = 8, 2_000_000


class Optimiser:
    """One MDP and the rows that may bound it. Each solve reuses the work of those before."""

    def __init__(self, mdp: MDP, rows: Sequence[Row] = (), method: str = "auto") -> None:
        if method not in METHODS:
            raise InputError(f"unknown method {quoted(method)}. {suggestion(method, METHODS)}")
        pace_of(mdp)  # refuses a loop that takes no time
        self.mdp, self.rows = mdp, rows
        self.method = _chosen(mdp, rows, method)
        self.evaluator = Evaluator(mdp, FINE_ACCURACY if rows or self.method == "lp" else ACCURACY)
        self._engines: dict[str, Engine] = {}

    @cached_property
    def free(self) -> Best:
        """The optimum with no limits, where both methods start."""
        return policy_iteration(self.evaluator, self.mdp.cost)

    @cached_property
    def free_plan(self) -> Plan:
        return self.evaluator.plan(Policy.of(self.free.pairs), self.free.values)

    def solve(self, rows: Sequence[Row] | None = None) -> Optimum | Impossibility:
        rows = self.rows if rows is None else rows
        try:
            if not self.free.finished:
                raise OutOfTime
            if self.method == "lp" and (answer := self._by_whole_program(rows)):
                return answer
            if all(self.free_plan.excess(row) <= 0 for row in rows):
                return self._unpriced(rows, "decomposition" if rows else "policy-iteration")
            return self._by("decomposition", rows)
        except OutOfTime:
            return replace(self._unpriced(rows, "policy-iteration"), stopped=OUT_OF_TIME)

    def minimise(self, cost: Floats, rows: Sequence[Row]) -> Draft | Ray:
        """Any cost under the rows, to the solver's tolerance."""
        if self.method == "lp":
            try:
                return self._engine("lp").minimise(cost, rows)
            except SolverError:
                self._engines.pop("lp", None)
        return self._engine("decomposition").minimise(cost, rows)

    def _unpriced(self, rows: Sequence[Row], method: str) -> Optimum:
        return Optimum(self.free_plan, rows, np.zeros(len(rows)), self.free.values, method)

    def _by_whole_program(self, rows: Sequence[Row]) -> Optimum | Impossibility | None:
        """None if HiGHS fails, or if what it dropped or tolerated shows on the original matrix."""
        try:
            answer = self._by("lp", rows)
        except SolverError:
            self._engines.pop("lp", None)
            return None
        if isinstance(answer, Impossibility):
            worth = priced_bounds(rows, answer.prices)
            return answer if self.mdp.start_value(answer.priced_values) - worth > 1e-11 * abs(worth) else None
        if answer.stopped == OUT_OF_TIME or (answer.stopped and end_components(self.mdp).count > 1):
            return answer
        return answer if _shortfall(answer) <= TOLERANCE / 10 else None

    def _by(self, method: str, rows: Sequence[Row]) -> Optimum | Impossibility:
        mdp = self.mdp
        draft = self._engine(method).minimise(mdp.cost, rows)
        if isinstance(draft, Ray):
            least = policy_iteration(self.evaluator, priced_cost(np.zeros(mdp.pair_count), rows, draft.prices))
            if not least.finished:
                raise OutOfTime
            return Impossibility(mdp, rows, draft.prices, least.values, method)
        if not rows:
            # The basis names no action for a state that the start does not reach, and may be a tolerance off.
            basis = Policy.in_proportion(mdp, draft.pairs, draft.occupation, self.free.pairs).main_pairs(mdp)
            best = policy_iteration(self.evaluator, mdp.cost, basis)
            plan = self.evaluator.plan(Policy.of(best.pairs), best.values)
            return Optimum(plan, rows, draft.prices, best.values, method, None if best.finished else OUT_OF_TIME)
        optimum = finish(self.evaluator, rows, draft, method)
        return optimum if optimum.stopped else flagged_if_unreachable(self.evaluator, optimum)

    def _engine(self, method: str) -> Engine:
        # Imported here because Pyomo takes longer to load than many large models take to solve without it.
        from lpmdp.lp.decomposition import Decomposition
        from lpmdp.lp.formulation import dual_lp
        from lpmdp.lp.whole import WholeProgram

        if method not in self._engines and method == "lp":
            self._engines[method] = WholeProgram(dual_lp(self.mdp, self.rows), self.free.pairs)
        elif method not in self._engines:
            self._engines[method] = Decomposition(self.evaluator, self.rows, self.free)
        return self._engines[method]


def flagged_if_unreachable(evaluator: Evaluator, optimum: Optimum) -> Optimum:
    """An average optimum may share its time among closed classes in a way that no stationary policy does."""
    split = evaluator.mdp.average and evaluator.chain(optimum.plan.policy).classes is not None
    return replace(optimum, stopped=NOT_STATIONARY) if split and _shortfall(optimum) > TOLERANCE else optimum


def _chosen(mdp: MDP, rows: Sequence[Row], method: str) -> str:
    moderate = mdp.kernel.nonzeros <= _MODERATE_NONZEROS
    if rows and mdp.average and moderate and method != "lp" and end_components(mdp).count > 1:
        return "lp"  # only its second layer says how to share the start among closed classes
    if method != "auto":
        return method
    small = mdp.kernel.nonzeros <= _SMALL_NONZEROS and mdp.state_count <= _SMALL_STATES
    return "lp" if small or (moderate and len(rows) > _MANY_ROWS) else "decomposition"


def _shortfall(optimum: Optimum) -> float:
    """How far the plan is from its dual bound or outside its rows, relative to their sizes."""
    plan, priced = optimum.plan, optimum.plan.mdp.start_value(optimum.priced_values)
    gap = abs(plan.cost - priced + priced_bounds(optimum.rows, optimum.prices))
    size = max(abs(priced), plan.total(np.abs(plan.mdp.cost)), 1e-3 * largest(optimum.priced_values.relative))
    return max([gap / (size or 1.0), *map(plan.excess, optimum.rows)])
