"""The belief refinement, which closes the gap between a lower and an upper bound on a POMDP's least cost.

A belief is a probability distribution over the hidden levels. There are infinitely many, so the optimum is bracketed:

    optimum of the belief MDP   ≤   optimum of the POMDP   ≤   exact cost of a finite-state controller

The belief MDP has a finite set of beliefs as its states, and replaces each next belief by a convex combination of
them (Lovejoy, 1991). The controller comes from point-based value iteration (Pineau, Gordon and Thrun, 2003). As in the
GapMin algorithm (Poupart, Kim and Kim, 2011), each round improves both bounds, and then adds beliefs where the two
differ most:

1. Tighten the interpolation: give next beliefs the convex combinations of highest value (`tightening`).
   The least cost is concave in the belief, so every combination understates it, and the highest is the tightest.
2. Solve the belief MDP under the limits. Its optimum is the lower bound.
3. Improve the controllers. The cheapest one within the limits gives the upper bound (`controller_search`).
4. Stop if the gap is small enough. Otherwise add beliefs to the set (`expansion`), and repeat.

This method departs from GapMin in three ways. It handles limits, through Lagrange multipliers ("prices") and a random
draw among several controllers. It ranks new beliefs by the occupation measure, and not by a search tree. It evaluates
each controller exactly, so the upper bound is the true cost of a plan that can be followed.

Both bounds are valid for any set of beliefs and any controller. The constants here and in `expansion` and
`controller_search` therefore affect only how fast the gap closes. Before the first round, the fully observed MDP gives
a lower bound and a memoryless controller gives a plan. Any later step may be abandoned at the time limit, which leaves
the last complete bound and plan.
"""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import OutOfTime, SolverError
from lpmdp.hidden.beliefs import BeliefSet
from lpmdp.hidden.controller_search import ControllerLottery, ControllerSearch
from lpmdp.hidden.expansion import choose_new_beliefs, find_frontier
from lpmdp.hidden.improvement import EvaluatedController, build_memoryless_controller
from lpmdp.hidden.tightening import ValuedBeliefs, tighten_points
from lpmdp.lp.optimiser import Optimiser
from lpmdp.mdp.answer import HIGHS, FarkasCertificate, Method, Optimum
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.pomdp import POMDP

# The time for interpolation grows with the square of the number of beliefs, so the search stops beyond this many.
_MAX_BELIEFS = 8000
# The loop aims at this share of the gap that was asked for, since the final evaluation may round differently.
_AIM = 0.95
# With fewer beliefs than this a round is quick, so the loop aims much lower.
_FEW_BELIEFS = 150
# That lower aim leaves room to trade some of the gap for a smaller controller.
_AIM_WITH_FEW_BELIEFS = 0.3
# A smaller controller may use up this share of the gap, which leaves a margin for rounding.
_AIM_AFTER_SHRINKING = 0.999
# The search has stalled if, of the last `_STALL_ROUNDS` gaps, the newest is at least this share of the oldest.
_STALL_RATIO = 0.98
_STALL_ROUNDS = 12
# Under limits the first rounds may find no feasible plan, so a stall is not declared during this many rounds.
_MIN_ROUNDS = 3 * _STALL_ROUNDS

# A belief becomes inactive when the policy has not reached it for more than this many rounds.
_MAX_IDLE_ROUNDS = 4

# Under a time limit the search ends early enough to check its result. The checks take about as long as this many solves
# of the belief MDP, and this many evaluations of the controller.
_SOLVES_TO_FINISH = 1
_EVALUATIONS_TO_FINISH = 4
# The search also leaves this share of its time for the figures of the summary.
_SUMMARY_SHARE = 0.03
# Tightening may use this share of the time that is left, since it gains nothing until the bound is solved again.
_TIGHTENING_SHARE = 0.5
# A time limit must be above 0, so a block that has no time left gets this many seconds.
_NO_TIME = 1e-9


class Round(NamedTuple):
    """The size of the belief set and the two bounds, at the end of one round."""

    belief_count: int
    lower_bound: float
    upper_bound: float

    @property
    def gap(self) -> float:
        return relative_gap(self.upper_bound, self.lower_bound)


@dataclass(frozen=True)
class Bracket:
    """A lower bound on the least cost, and a plan whose cost is an upper bound."""

    beliefs: BeliefSet
    bound: Optimum | FarkasCertificate
    """The solution of the belief MDP. A Farkas certificate proves that no plan can meet the limits."""
    plan: ControllerLottery | None
    """The controllers, of which one is drawn at the start. It is None if `bound` is a Farkas certificate."""
    alphas: Floats
    """The alpha vectors of the best controllers found, for the Lagrangian cost at `prices`."""
    prices: Floats
    """The Lagrange multiplier of each limit."""
    history: Sequence[Round]

    @property
    def gap(self) -> float:
        if self.plan is None or not isinstance(self.bound, Optimum):
            return np.inf
        return relative_gap(self.plan.cost, self.bound.dual_objective)


def relative_gap(cost: float, bound: float) -> float:
    """Return the excess of a cost over its lower bound, as a share of the larger magnitude of the two."""
    if not cost < np.inf:
        return np.inf
    scale = max(abs(cost), abs(bound)) or 1.0
    return max(cost - bound, 0.0) / scale


def limit_to_share(share: float, reserve: float = 0.0) -> contextlib.AbstractContextManager[None]:
    """Limit a block to a share of the time that is left, less some seconds that are kept in reserve."""
    return clock.limited_to(max(share * clock.seconds_left() - reserve, _NO_TIME))


class Refinement:
    """One run of the belief refinement. `gap` is the relative gap at which it may stop.

    `known_bound` is a lower bound that was proved in another way. The gap is measured from the higher bound.
    `known_plan` is a controller to start from, which must be evaluated for the POMDP's own cost, with no limits.
    """

    def __init__(
        self,
        pomdp: POMDP,
        limits: Sequence[Limit],
        gap: float,
        solver: str = HIGHS,
        known_bound: float = -np.inf,
        known_plan: EvaluatedController | None = None,
    ) -> None:
        self._known_bound = known_bound
        self._pomdp = pomdp
        self._limits = limits
        self._target_gap = gap
        self._solver = solver
        self._controllers = ControllerSearch(pomdp, limits, solver)
        self._beliefs = BeliefSet.initial(pomdp)
        # For each belief, the number of rounds since it was added or the policy last reached it.
        self._idle_rounds = np.zeros(len(self._beliefs.points))
        # The keys of the pairs that the last expansion followed. The next round always tightens these.
        self._followed_keys = np.zeros(0, dtype=int)
        # The value of each point at the last solve. The points that were added since then have none.
        self._values = np.zeros(0)
        self._solve_seconds = 0.0
        # `_best` always holds a complete bracket, which is the result if time runs out.
        with clock.unlimited():
            self._best = self._initial_bracket(known_plan)

    def run(self, shrink: bool = True) -> Bracket:
        """Refine until the gap closes, or stalls, or time runs out. If `shrink` is true, then seek a smaller plan."""
        if self._best.plan is None or self._gap_of(self._best.plan) <= self._target_gap * _AIM_WITH_FEW_BELIEFS:
            return self._best
        with contextlib.suppress(OutOfTime), limit_to_share(1 - _SUMMARY_SHARE):
            self._close_gap()
            if shrink:
                with self._leave_time_for_checks():
                    self._shrink_plan()
        return self._best

    def _close_gap(self) -> None:
        """Run rounds of the four steps in the module's docstring."""
        history: list[Round] = []
        while True:
            with self._leave_time_for_checks():
                # Step 1.
                with limit_to_share(_TIGHTENING_SHARE):
                    self._tighten_interpolation()

                # Step 2. The new bound is recorded at once, in case time runs out during step 3.
                bound = self._solve_belief_mdp()
                self._record_bound(bound)
                if not isinstance(bound, Optimum):
                    self._best = replace(self._best, plan=None)
                    return

                # Step 3.
                alphas, plan = self._improve_plan(bound)
                latest = Round(len(self._beliefs.points), self._lower_bound(), plan.cost)
                history = [*history, latest]
                prices = self._controllers.prices
                self._best = replace(self._best, plan=plan, alphas=alphas, prices=prices, history=history)
                clock.progress(
                    f"hidden wear: round {len(history)}, {latest.belief_count:,} beliefs, gap {latest.gap:.1e}"
                )

                # Step 4.
                if self._should_stop(history):
                    return
                self._add_beliefs(bound, alphas)

    def _initial_bracket(self, known_plan: EvaluatedController | None) -> Bracket:
        """Bracket the optimum between the fully observed MDP and a memoryless controller, or the known plan."""
        pomdp = self._pomdp
        level_count = len(pomdp.levels)
        bound = self._solve_belief_mdp()
        if not isinstance(bound, Optimum):
            return Bracket(self._beliefs, bound, None, np.zeros((1, level_count)), self._controllers.prices, [])
        self._values = bound.plan.mdp.state_values(bound.lagrangian_values)
        level_occupation = bound.plan.state_occupation @ self._beliefs.points
        cost = pomdp.priced(self._limits, bound.multipliers)
        memoryless = build_memoryless_controller(pomdp, cost, level_occupation, self._values[:level_count])
        controllers = [memoryless] if known_plan is None else [memoryless, known_plan]
        plan = self._controllers.combine(controllers)
        _, best = plan.parts[0]
        # Under limits, a controller this poor would mislead the first prices.
        if not self._limits:
            self._controllers.adopt(best)
        return Bracket(self._beliefs, bound, plan, best.alphas, bound.multipliers, [])

    def _improve_plan(self, bound: Optimum) -> tuple[Floats, ControllerLottery]:
        """Search for better controllers. If time runs out, those that were completed still count."""
        try:
            return self._controllers.improve(self._beliefs, self._active_points(), bound, self._lower_bound())
        except OutOfTime:
            if not self._limits:
                plan = self._controllers.best_plan()
                alphas = np.vstack([self._best.alphas, plan.parts[0][1].alphas])
                self._best = replace(self._best, plan=plan, alphas=alphas)
            raise

    def _record_bound(self, bound: Optimum | FarkasCertificate) -> None:
        """Keep the bound unless it is lower than the best, as it may be after the time limit cut a tightening short."""
        best = self._best.bound
        if isinstance(bound, Optimum) and isinstance(best, Optimum) and bound.dual_objective < best.dual_objective:
            return
        self._best = replace(self._best, beliefs=self._beliefs, bound=bound)

    def _lower_bound(self) -> float:
        assert isinstance(self._best.bound, Optimum)
        return max(self._best.bound.dual_objective, self._known_bound)

    def _gap_of(self, plan: ControllerLottery) -> float:
        return relative_gap(plan.cost, self._lower_bound())

    def _active_points(self) -> Ints:
        """Return the indices of the beliefs that were added or reached lately.

        Only these are tightened, backed up, or used in new combinations. The others stay in the MDP as they are.
        """
        return np.flatnonzero(self._idle_rounds <= _MAX_IDLE_ROUNDS)

    def _tighten_interpolation(self) -> None:
        """Choose better convex combinations for the pairs that could be optimal at the current prices.

        The new points go first, so that they have their true worth by the time that the others may use them.
        """
        active = self._active_points()
        cost = self._pomdp.priced(self._limits, self._controllers.prices)
        known_count = len(self._values)
        corner_plane = self._beliefs.points[known_count:] @ self._values[: len(self._pomdp.levels)]
        valued = ValuedBeliefs(self._beliefs, np.append(self._values, corner_plane))
        valued = tighten_points(valued, cost, active[active >= known_count], active, np.zeros(0, dtype=int))
        self._beliefs = tighten_points(valued, cost, active, active, self._followed_keys).beliefs

    def _solve_belief_mdp(self) -> Optimum | FarkasCertificate:
        """Solve the MDP on the current beliefs. A solve that the time limit cuts short is abandoned."""
        clock.stop_if_out_of_time("solving for the bound")
        began = time.monotonic()
        mdp = self._beliefs.mdp
        rows = [limit.row(mdp) for limit in self._limits]
        try:
            bound = Optimiser(mdp, rows, Method.DECOMPOSITION, self._solver).solve()
        except SolverError:
            clock.stop_if_out_of_time("solving for the bound")
            raise
        clock.stop_if_out_of_time("solving for the bound")
        self._solve_seconds = time.monotonic() - began
        return bound

    def _should_stop(self, history: Sequence[Round]) -> bool:
        latest = history[-1]
        aim = _AIM_WITH_FEW_BELIEFS if latest.belief_count < _FEW_BELIEFS else _AIM
        is_closed = latest.gap <= self._target_gap * aim
        has_stalled = len(history) > _MIN_ROUNDS and not latest.gap < _STALL_RATIO * history[-_STALL_ROUNDS].gap
        return is_closed or has_stalled or latest.belief_count > _MAX_BELIEFS

    def _add_beliefs(self, bound: Optimum, alphas: Floats) -> None:
        """Add the next beliefs that contribute most to the gap, and note which beliefs are still in use."""
        prices = self._controllers.prices
        frontier = find_frontier(self._beliefs, bound, prices, alphas)
        self._followed_keys = frontier.followed_keys
        self._values = frontier.values
        active_beliefs = self._beliefs.points[self._active_points()]
        cost = self._pomdp.priced(self._limits, prices)
        new_beliefs = choose_new_beliefs(self._pomdp, cost, frontier, active_beliefs, alphas)
        self._beliefs, chosen_points = self._beliefs.with_points(new_beliefs)

        idle_rounds = np.where(frontier.is_reached, 0, self._idle_rounds) + 1
        self._idle_rounds = np.pad(idle_rounds, (0, len(self._beliefs.points) - len(idle_rounds)))
        # A chosen belief may be an inactive point of the set already. This makes it active again.
        self._idle_rounds[chosen_points] = 0
        # The corners stay active, since every convex combination may need them.
        self._idle_rounds[: len(self._pomdp.levels)] = 0

    def _shrink_plan(self) -> None:
        """Replace the plan by the smallest one found whose cost is still within the gap."""
        best = self._best
        if best.plan is None or self._gap_of(best.plan) > self._target_gap:
            return
        for plan in self._controllers.smaller_plans(best.plan):
            if self._gap_of(plan) <= _AIM_AFTER_SHRINKING * self._target_gap:
                self._best = replace(best, plan=plan)
                return

    def _leave_time_for_checks(self) -> contextlib.AbstractContextManager[None]:
        solving = _SOLVES_TO_FINISH * self._solve_seconds
        evaluating = _EVALUATIONS_TO_FINISH * self._controllers.estimate_evaluation_seconds()
        return limit_to_share(1.0, reserve=solving + evaluating)
