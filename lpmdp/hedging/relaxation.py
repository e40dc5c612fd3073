"""The wait-and-see relaxation of a multi-model MDP, in which each scenario may follow a policy of its own.

No shared policy can cost less in a scenario than that scenario's own optimum over the same allowed pairs. If the
policy also meets a limit d·x ≤ b there, then for any multiplier λ ≥ 0 it costs at least

    min over policies of (c + λ·d)·x  −  λ·b.

The multiplier of each scenario is found by the cutting-plane method in one dimension. A cheap policy that breaks the
limit and a dear one that meets it each give a line in λ, and the next multiplier is the one at which they cross.
"""

from dataclasses import dataclass

import numpy as np

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.hedging.stack import Side, Solved, Stack
from lpmdp.mdp.check import CANCELLING, TOLERANCE

# Every multiplier gives a valid bound, and after this many cuts branching gains more than another cut does.
_MULTIPLIER_STEPS = 2


@dataclass(frozen=True, eq=False)
class Visited:
    """A policy for each scenario, with the states that it visits and its cost rate in each scenario."""

    solved: Solved
    occupation: Floats
    is_reached: Bools
    costs: Floats

    @classmethod
    def of(cls, stack: Stack, solved: Solved) -> "Visited":
        occupation, is_reached = stack.visit(solved.pairs)
        return cls(solved, occupation, is_reached, stack.totals(occupation * stack.cost[solved.pairs]))

    def totals(self, stack: Stack, amounts: Floats) -> Floats:
        """Return the total of an amount for each pair, in each scenario."""
        return stack.totals(self.occupation * amounts[self.solved.pairs])

    def meets(self, stack: Stack, side: Side) -> Bools:
        """Mark the scenarios in which one side of a limit holds, to the tolerance of `Row.excess`."""
        size = np.maximum(np.abs(side.bounds), CANCELLING * self.totals(stack, np.abs(side.amounts)))
        return self.totals(stack, side.amounts) <= side.bounds + TOLERANCE * size

    def count_feasible(self, stack: Stack) -> int:
        """Count the scenarios in which every limit holds."""
        is_feasible = np.ones(stack.count, dtype=bool)
        for side in stack.sides:
            is_feasible &= self.meets(stack, side)
        return int(is_feasible.sum())


def bound_within_limits(stack: Stack, allowed: Bools, free: Visited, required: int) -> tuple[Floats, list[Visited]]:
    """Bound each scenario's cost if its limits are met, given its `free` optimum. It is infinite if they cannot be.

    Also return the policies that were found on the way, which lean towards meeting the limits. The work stops early
    once fewer than `required` scenarios can meet their limits.
    """
    bounds = free.solved.bounds.copy()
    policies = []
    for side in stack.sides:
        is_broken = ~free.meets(stack, side)
        if not is_broken.any():
            continue
        frugal = Visited.of(stack, stack.minimise(side.amounts, allowed, free.solved.pairs))
        bounds[frugal.solved.bounds > _loosened_bounds(stack, side)] = np.inf
        if np.isfinite(bounds).sum() < required:
            break
        policies.append(frugal)
        is_priced = is_broken & np.isfinite(bounds)
        if is_priced.any():
            side_bounds, priced = _price_limit(stack, allowed, side, is_priced, free, frugal)
            bounds = np.maximum(bounds, side_bounds)
            policies.append(priced)
    return bounds, policies


def _loosened_bounds(stack: Stack, side: Side) -> Floats:
    """Return the limit's bounds plus their tolerance, so that no policy that passes the check is cut off."""
    first_pairs = stack.mdp.first_pair[stack.first_state]
    largest = np.maximum.reduceat(np.abs(side.amounts), first_pairs) / stack.rate_factors
    return side.bounds + TOLERANCE * np.maximum(np.abs(side.bounds), CANCELLING * largest)


def _price_limit(
    stack: Stack, allowed: Bools, side: Side, is_priced: Bools, free: Visited, frugal: Visited
) -> tuple[Floats, Visited]:
    """Return the Lagrangian bound of each scenario for one side of a limit, and the policy at the last multipliers."""
    limit = np.where(is_priced, _loosened_bounds(stack, side), 0.0)
    cheap = np.array([free.costs, free.totals(stack, side.amounts)])
    dear = np.array([frugal.costs, frugal.totals(stack, side.amounts)])
    bounds = free.solved.bounds
    priced = free
    for _ in range(_MULTIPLIER_STEPS):
        extra_cost, change = dear - cheap
        # A tiny saving would give a multiplier so large that the bound is lost in rounding.
        is_usable = is_priced & (extra_cost > 0) & (-change > CANCELLING * np.abs(cheap[1]))
        multipliers = np.divide(extra_cost, -change, out=np.zeros(stack.count), where=is_usable)
        cost = stack.cost + multipliers[stack.scenario_of_pair] * side.amounts
        priced = Visited.of(stack, stack.minimise(cost, allowed, priced.solved.pairs))
        bounds = np.maximum(bounds, priced.solved.bounds - multipliers * limit)

        point = np.array([priced.costs, priced.totals(stack, side.amounts)])
        is_within = point[1] <= limit
        cheap = np.where(is_within, cheap, point)
        dear = np.where(is_within, point, dear)
    return bounds, priced


def estimate_losses(stack: Stack, visited: Visited) -> Floats:
    """Estimate what each scenario would lose by each decision, as a matrix of scenarios by decisions.

    The estimate is the state's occupation measure times the pair's reduced cost. It is infinite where a scenario
    reaches the state and lacks the action.
    """
    reaches = np.zeros((stack.count, stack.label_count), dtype=bool)
    reaches[stack.scenario_of_state, stack.label_of_state] = visited.is_reached
    losses = np.where(reaches[:, stack.label_of_decision], np.inf, 0.0)
    by_pair = stack.mdp.per_pair(visited.occupation) * visited.solved.reduced_costs
    losses[stack.scenario_of_pair, stack.decision_of_pair] = by_pair
    return losses


def count_votes(stack: Stack, visited: Visited) -> Ints:
    """Count, for each decision, the scenarios that reach its state and take it."""
    taken = stack.decision_of_pair[visited.solved.pairs[visited.is_reached]]
    return np.bincount(taken, minlength=len(stack.decisions))


def mean_reduced_costs(stack: Stack, solved: Solved) -> Floats:
    """Return each decision's reduced cost, averaged over the scenarios that have its state, reached or not.

    It is infinite if one of them lacks the action.
    """
    having_state = np.bincount(stack.label_of_state)[stack.label_of_decision]
    having_action = np.bincount(stack.decision_of_pair)
    means = np.bincount(stack.decision_of_pair, solved.reduced_costs) / having_action
    return np.where(having_action == having_state, means, np.inf)
