"""The upper bound of the belief refinement: a search for the cheapest plan within the limits.

Without limits, the cheapest controller known is the plan. A round builds new ones in two ways: from the belief MDP's
policy, which explores, and by growing the plan at the beliefs that it meets itself.

Under limits the search is column generation (Dantzig and Wolfe, 1960), and each controller is a column. The master
program (`mixing`) finds the cheapest probabilities with which to draw one controller at the start, such that the
expected totals keep the limits. Its dual values are prices on the limits. New controllers are built to minimise the
Lagrangian cost, which is the cost plus each limited measure times its price.

The master's prices swing widely while it has few columns. So each change of prices stays within a trust region, as in
the boxstep method (Marsten, Hogan and Blankenship, 1975). Unlike the textbook's pricing step, ours is a heuristic. It
proves no lower bound, which comes from the belief MDP alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints, max_abs
from lpmdp.dp.evaluation import Evaluator
from lpmdp.dp.policy_iteration import policy_iteration
from lpmdp.hidden.beliefs import SEARCH_ACCURACY, BeliefSet
from lpmdp.hidden.improvement import (
    EvaluatedController,
    evaluate_alphas,
    evaluate_controller,
    grow_controller,
    improve_controller,
    shrink_controller,
)
from lpmdp.lp.engine import bounds_of, with_valid_signs
from lpmdp.lp.solvers import solver_named
from lpmdp.mdp.answer import Optimum
from lpmdp.mdp.check import TOLERANCE
from lpmdp.mdp.limits import Limit
from lpmdp.mdp.master import Misses, solve_master
from lpmdp.mdp.pomdp import POMDP

# The best lottery over finite-state controllers that keeps the limits.
#
# This is the master program of `lpmdp.mdp.master`. Its columns are the controllers, with their exact costs and totals.


# Missing a limit by its whole size costs this many times the dearest controller, so a miss is a last resort.
_MISS_PENALTY = 1e5
# Bounds are tightened by this share of their size, so that rounding cannot put the exact totals outside them.
_SAFETY_MARGIN = 1e-10
# A weight this small is the solver's rounding.
_NEGLIGIBLE_WEIGHT = 1e-12


@dataclass(frozen=True)
class ControllerLottery:
    """Controllers with their probabilities (`parts`). One of them is drawn at the start and followed for ever.

    `cost` is infinite if no lottery over the known controllers keeps the limits. `prices` are the limits' multipliers.
    """

    parts: Sequence[tuple[float, EvaluatedController]]
    cost: float
    prices: Floats


def solve_controller_master(
    pomdp: POMDP,
    limits: Sequence[Limit],
    pool: Sequence[EvaluatedController],
    solver: str,
    box: tuple[Floats, Floats] | None = None,
) -> ControllerLottery:
    """Find the cheapest lottery over the controllers in `pool`.

    The limits may be missed at a penalty, so that the prices show what is needed even when the pool is infeasible.
    If `box` gives a centre and a radius, the penalties are set to keep the prices within that box.
    """
    costs = np.array([controller.total(controller.chain.cost) for controller in pool])
    if not limits:
        return ControllerLottery([(1.0, pool[int(costs.argmin())])], float(costs.min()), np.zeros(0))

    rows = [limit.row(pomdp.seen) for limit in limits]
    totals = np.array(
        [[controller.total(limit.row(controller.chain).amounts) for controller in pool] for limit in limits]
    )
    row_scales = np.array([row.scale(float(pool[0].occupation.sum())) for row in rows])
    cost_scale = max_abs(costs) or 1.0

    lower, upper = bounds_of(rows)
    has_margin = (lower < upper) & (upper != 0)
    margin = np.where(has_margin, _SAFETY_MARGIN, 0.0)
    scaled_limits = (totals / row_scales[:, None], lower / row_scales + margin, upper / row_scales - margin)
    misses = _priced_misses(box, row_scales / cost_scale)
    master = solve_master(solver_named(solver).master, costs / cost_scale, scaled_limits, misses)

    weights = np.where(master.weights > _NEGLIGIBLE_WEIGHT, master.weights, 0.0)
    weights /= weights.sum()
    is_feasible = all(row.excess(total) <= TOLERANCE / 2 for row, total in zip(rows, totals @ weights, strict=True))
    prices = with_valid_signs(rows, master.prices * cost_scale / row_scales)
    parts = [(float(weight), controller) for weight, controller in zip(weights, pool, strict=True) if weight]
    return ControllerLottery(parts, float(costs @ weights) if is_feasible else np.inf, prices)


def _priced_misses(box: tuple[Floats, Floats] | None, price_scales: Floats) -> list[Misses]:
    """Give the penalties for missing each limit. `price_scales` converts a price to the master's units."""
    if box is None:
        penalties = np.full(len(price_scales), _MISS_PENALTY)
        return [Misses.above(penalties), Misses.below(penalties)]
    centre, radius = box
    return [Misses.above((radius + centre) * price_scales), Misses.below((radius - centre) * price_scales)]


# Each belief that is backed up may become a node, so this caps the size of the chains that must be solved.
_MAX_BACKUP_POINTS = 700
# The plan is grown at this many beliefs for each active point of the belief MDP, which balances the two bounds' work.
_GROWN_NODES_PER_POINT = 1.5
# The time for backups grows with the square of the number of nodes, so a plan is not grown beyond this many.
_MAX_GROWN_NODES = 1000
# Growing sits out a round after it fails to improve the plan. So does exploring, from this many active points on.
_MANY_POINTS = 100
# An improvement counts only if it closes this share of the gap.
_MIN_GAP_CLOSED = 0.02
# Beside the controllers in use, the pool keeps this many of the newest. Older ones seldom come back into use.
_NEWEST_KEPT = 12

# A round takes this many steps in the prices for each limit, since each step costs two new controllers.
_PRICE_STEPS_PER_LIMIT = 2
# Distances between prices are shares of |price| + offset, so that a price of 0 can move too. The offset is the price
# at which the limited measure would come to this share of the cost.
_OFFSET_COST_SHARE = 0.1
# The belief MDP's multipliers are good estimates, so a round starts with prices within this distance of them.
_MAX_DISTANCE_FROM_BOUND = 0.2
# The trust radius starts here. It doubles after a good step to its edge, and halves after a bad step.
_INITIAL_TRUST_RADIUS = 0.25
# The radius is kept from collapsing, since a bad step may be the fault of the heuristic pricing.
_MIN_TRUST_RADIUS = _INITIAL_TRUST_RADIUS / 4
# At this radius a price can already double, or fall to 0, in one step.
_MAX_TRUST_RADIUS = 1.0
# A step has reached the edge if it is longer than this share of the radius.
_EDGE = 0.99
# Prices that differ by less than this share have not moved.
_PRICE_TOLERANCE = 1e-9

# Shrunken controllers use the limits differently, so this many recent ones for each limit are shrunk as well.
_SPARES_PER_LIMIT = 3
# Each size of controller that is tried is this many times the last, which keeps the number of trials small.
_SIZE_GROWTH = 1.25


class ControllerSearch:
    """The pool of controllers and the prices of the limits, which both carry over from round to round."""

    def __init__(self, pomdp: POMDP, limits: Sequence[Limit], solver: str) -> None:
        self._pomdp = pomdp
        self._limits = limits
        self._solver = solver
        self._pool: list[EvaluatedController] = []
        # The controllers that the master program last gave a probability above 0.
        self._in_use: list[EvaluatedController] = []
        self._trust_radius = _INITIAL_TRUST_RADIUS
        # The latest policy of this round's belief MDP, from which policy iteration starts at the next prices.
        self._last_pairs: Ints | None = None
        self.prices = np.zeros(len(limits))
        # Without limits: the alpha vectors of the last backups at the belief MDP's points, and which ways are resting.
        self._explored_alphas = np.zeros((0, len(pomdp.levels)))
        self._is_exploring_paused = False
        self._is_growing_paused = False

    def adopt(self, controller: EvaluatedController) -> None:
        """Add a controller to the pool, and use it if it improves the plan."""
        self._add_to_pool([controller])

    def estimate_evaluation_seconds(self) -> float:
        """Estimate how long it takes to evaluate the plan in use.

        The estimate uses the best pace seen, since one evaluation may also have waited for compiled code to load.
        """
        pace = min((known.seconds / known.chain.kernel.nonzeros for known in self._pool), default=0.0)
        return pace * sum(used.chain.kernel.nonzeros for used in self._in_use)

    def improve(
        self, beliefs: BeliefSet, active: Ints, bound: Optimum, lower_bound: float
    ) -> tuple[Floats, ControllerLottery]:
        """Add controllers to the pool. Return the alpha vectors at the final prices, and the best plan in the pool.

        `bound` is the solution of the belief MDP, and `active` indexes the beliefs at which backups may be made.
        `lower_bound` is the best bound known, from which the gap is measured.
        """
        points = _choose_backup_points(beliefs, active, bound)
        self._last_pairs = bound.plan.policy.main_pairs(beliefs.mdp)
        if not self._limits:
            return self._improve_without_limits(beliefs, points, len(active), lower_bound)
        offsets = _price_offsets(bound)
        distance = _MAX_DISTANCE_FROM_BOUND * (np.abs(bound.multipliers) + offsets)
        self.prices = self.prices.clip(bound.multipliers - distance, bound.multipliers + distance)
        alphas = self._add_controllers(beliefs, points, self.prices)

        for _ in range(_PRICE_STEPS_PER_LIMIT * len(self._limits)):
            radii = self._trust_radius * (np.abs(self.prices) + offsets)
            trial_prices = solve_controller_master(
                self._pomdp, self._limits, self._pool, self._solver, (self.prices, radii)
            ).prices
            if np.allclose(trial_prices, self.prices, rtol=_PRICE_TOLERANCE, atol=0):
                break
            trial_alphas = self._add_controllers(beliefs, points, trial_prices)
            if self._dual_function(trial_prices) > self._dual_function(self.prices):
                if np.any(np.abs(trial_prices - self.prices) > _EDGE * radii):
                    self._trust_radius = min(2 * self._trust_radius, _MAX_TRUST_RADIUS)
                self.prices = trial_prices
                alphas = trial_alphas
            else:
                self._trust_radius = max(self._trust_radius / 2, _MIN_TRUST_RADIUS)
        return alphas, self.best_plan()

    def _improve_without_limits(
        self, beliefs: BeliefSet, points: Ints, active_count: int, lower_bound: float
    ) -> tuple[Floats, ControllerLottery]:
        def has_failed(cost_before: float) -> bool:
            gain = cost_before - self.best_plan().cost
            return gain < _MIN_GAP_CLOSED * (cost_before - lower_bound)

        if self._is_exploring_paused:
            self._is_exploring_paused = False
        else:
            cost_before = self.best_plan().cost
            self._explored_alphas = self._add_controllers(beliefs, points, self.prices)
            self._is_exploring_paused = active_count >= _MANY_POINTS and has_failed(cost_before)

        size = int(min(_GROWN_NODES_PER_POINT * active_count, _MAX_GROWN_NODES))
        if self._is_growing_paused:
            self._is_growing_paused = False
        else:
            cost_before = self.best_plan().cost
            self.adopt(grow_controller(self._pomdp, self._in_use[0], size))
            self._is_growing_paused = has_failed(cost_before)
        return np.vstack([self._explored_alphas, self._in_use[0].alphas]), self.best_plan()

    def best_plan(self) -> ControllerLottery:
        """Return the cheapest plan from the controllers found so far."""
        return self.combine(self._pool)

    def combine(self, controllers: Sequence[EvaluatedController]) -> ControllerLottery:
        """Solve the master program: find the cheapest random draw among these controllers that keeps the limits."""
        return solve_controller_master(self._pomdp, self._limits, controllers, self._solver)

    def smaller_plans(self, plan: ControllerLottery) -> Iterator[ControllerLottery]:
        """Yield approximations of a plan whose controllers have fewer nodes, from the smallest up."""
        in_use = [controller for _, controller in plan.parts]
        spares = self._pool[::-1][: _SPARES_PER_LIMIT * len(self._limits)]
        originals = list(dict.fromkeys([*in_use, *spares]))
        full_size = max(np.count_nonzero(controller.occupation.any(axis=1)) for controller in in_use)
        small_controllers = []
        size = 2
        while size < full_size:
            clock.progress(f"hidden wear: trying a plan of {size} steps")
            small_controllers += [shrink_controller(self._pomdp, original, size) for original in originals]
            yield self.combine(small_controllers)
            size = max(size + 1, int(_SIZE_GROWTH * size))

    def _add_controllers(self, beliefs: BeliefSet, points: Ints, prices: Floats) -> Floats:
        """Add two controllers for the Lagrangian cost at these prices, and return the best alpha vectors known.

        The first imitates the belief MDP's optimal policy. The second comes from backups at the given points, which
        start from the alpha vectors of the first and of the controllers in use.
        """
        pomdp = self._pomdp
        cost = pomdp.priced(self._limits, prices)
        clock.stop_if_out_of_time("building a plan")
        pair_cost = beliefs.lagrangian_cost(self._limits, prices)
        policy = policy_iteration(Evaluator(beliefs.mdp, SEARCH_ACCURACY), pair_cost, self._last_pairs)
        self._last_pairs = policy.pairs
        controller = beliefs.imitate_policy(points, policy.pairs[points])
        imitation = evaluate_controller(pomdp, controller, cost)

        if self._limits:
            alphas_in_use = [evaluate_alphas(pomdp, used, cost) for used in self._in_use]
        else:  # With no limits the cost never changes, so the stored vectors still hold.
            alphas_in_use = [used.alphas for used in self._in_use]
        improved = improve_controller(
            pomdp, cost, beliefs.points[points], np.vstack([imitation.alphas, *alphas_in_use])
        )

        self._add_to_pool([imitation, improved])
        return np.vstack([improved.alphas, *alphas_in_use])

    def _add_to_pool(self, controllers: Sequence[EvaluatedController]) -> None:
        pool = [*self._pool, *controllers]
        self._in_use = [used for _, used in self.combine(pool).parts]
        self._pool = list(dict.fromkeys([*self._in_use, *pool[-_NEWEST_KEPT:]]))

    def _dual_function(self, prices: Floats) -> float:
        """Estimate the Lagrangian dual function, by minimising over the pool in place of all controllers."""
        priced_bounds = 0.0
        for limit, price in zip(self._limits, prices, strict=True):
            row = limit.row(self._pomdp.seen)
            if price:
                priced_bounds += price * (row.upper if price > 0 else row.lower)
        cost = self._pomdp.priced(self._limits, prices)
        return min(known.expected_cost(cost) for known in self._pool) - priced_bounds


def _choose_backup_points(beliefs: BeliefSet, active: Ints, bound: Optimum) -> Ints:
    """Return the active beliefs that the bound's policy occupies most, and then any missing corners and starts."""
    occupation = bound.plan.state_occupation
    most_occupied = active[np.argsort(-occupation[active], kind="stable")][:_MAX_BACKUP_POINTS]
    initial_count = len(beliefs.pomdp.levels) + len(beliefs.pomdp.starts)
    return np.array(list(dict.fromkeys([*most_occupied.tolist(), *range(initial_count)])))


def _price_offsets(bound: Optimum) -> Floats:
    """Return a small price for each limit, on the scale of the problem. See `_OFFSET_COST_SHARE`."""
    policy = bound.plan
    totals = np.array([max(policy.gross(row.amounts), row.scale(1.0)) for row in bound.rows])
    return _OFFSET_COST_SHARE * policy.gross(policy.mdp.cost) / totals
