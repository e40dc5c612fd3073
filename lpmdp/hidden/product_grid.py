"""The MDP on a product of grids, whose optimum is a lower bound for a system of independent parts.

If the parts start independent, and wear and are read independently, every belief is a product b₁ ⊗ … ⊗ bₙ of one
marginal for each part. Each part has a grid of marginals, and each next marginal is written as a convex combination of
its grid's points. The product of those combinations is a convex combination of product beliefs, so this is the grid
approximation of Lovejoy (1991) and its optimum is a lower bound. The MDP's Bellman operator is

    (TV)(g) = min over actions a of  cost(g, a) + β·(K₁[a] ⊗ … ⊗ Kₙ[a]) V (g),

where Kᵢ[a] moves part i on its grid. Four grids of 25 points make 390,625 beliefs from only a few hundred
interpolations, and the kernel is never written out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.concurrency import cached_property
from lpmdp.hidden.interpolation import interpolate
from lpmdp.hidden.product_parts import Part, System
from lpmdp.mdp.pomdp import POMDP

# A simulated path ends when its discount falls below this.
_LEAST_DISCOUNT = 0.005
# It also ends after this many periods, by which time it has seen the usual beliefs.
_MAX_PATH_LENGTH = 200


@dataclass(frozen=True, eq=False)
class Grid:
    """Some marginal beliefs of one part, and the convex combinations that stand for their next marginals."""

    points: Floats
    """One marginal in each row. The corners come first, and then the start."""
    weights: Floats
    """The probability of each reading and next point, by job, point, reading and next point."""

    @cached_property
    def kernels(self) -> Floats:
        """The transition probabilities, by job, point and next point."""
        return self.weights.sum(axis=2)


def next_marginals(part: Part, points: Floats) -> tuple[Floats, Floats]:
    """Apply Bayes's rule. Return the readings' probabilities by job, point and reading, and the possible marginals.

    The marginals are in the order of the probabilities that are above 0.
    """
    joint = np.einsum("jpl,jlr->jprl", points @ part.moves, part.reading)
    probability = joint.sum(axis=3)
    is_possible = probability > 0
    return probability, joint[is_possible] / probability[is_possible, None]


def combine(marginals: Floats, points: Floats, heights: Floats) -> Floats:
    """Write each marginal as the convex combination of the points with the greatest height. Return a row for each."""
    basis, basic_weights = interpolate(marginals, points, heights, np.arange(len(points)))
    weights = np.zeros((len(marginals), len(points)))
    np.add.at(weights, (np.arange(len(marginals))[:, None], basis), basic_weights)
    weights[:, : points.shape[1]] += (marginals - weights @ points).clip(min=0)
    return weights


def build_grid(part: Part, points: Floats, targets: Floats, heights: Floats) -> Grid:
    """Link each of the points to the `targets`, which have these heights. The two are the same in a closed grid."""
    probability, marginals = next_marginals(part, points)
    is_possible = probability > 0
    weights = np.zeros((*probability.shape, len(targets)))
    weights[is_possible] = probability[is_possible, None] * combine(marginals, targets, heights)
    return Grid(points, weights)


def start_index(grids: Sequence[Grid]) -> tuple[int, ...]:
    """Return the place of the start in an array of values, which has an axis for each part."""
    return tuple(grid.points.shape[1] for grid in grids)


class BellmanOperator:
    """The operator T of a system, and its policies, for any grids."""

    def __init__(self, pomdp: POMDP, system: System) -> None:
        self._jobs = system.jobs
        self._factor = pomdp.objective.factor
        # The levels are put in nested order, with the first part outermost.
        self._cost = pomdp.cost[:, np.lexsort(system.levels[::-1])]

    def apply(self, grids: Sequence[Grid], values: Floats) -> Floats:
        """Return TV at the grids' points. `values` is given at the points that the grids lead to."""
        least = np.full([len(grid.points) for grid in grids], np.inf)
        for _, action_values in self._action_values(grids, values):
            np.minimum(least, action_values.reshape(least.shape), out=least)
        return least

    def choose_actions(self, grids: Sequence[Grid], values: Floats) -> Ints:
        """Return the action that attains TV at each point."""
        least = np.full([len(grid.points) for grid in grids], np.inf)
        policy = np.zeros(least.shape, dtype=int)
        for action, action_values in self._action_values(grids, values):
            policy[action_values.reshape(least.shape) < least] = action
            np.minimum(least, action_values.reshape(least.shape), out=least)
        return policy

    def iterate(self, grids: Sequence[Grid], values: Floats) -> Iterator[tuple[Floats, float, float]]:
        """Run value iteration. Yield each iterate, with the bounds of MacQueen (1966) on the optimum at the start."""
        horizon = self._factor / (1 - self._factor)
        while True:
            improved = self.apply(grids, values)
            change = improved - values
            values = improved + horizon * change.min()
            lower = float(values[start_index(grids)])
            yield values, lower, lower + horizon * float(np.ptp(change))

    def simulate(self, grids: Sequence[Grid], policy: Ints, path_count: int) -> Floats:
        """Estimate a policy's discounted occupation measure from seeded paths. It is scaled to sum to 1."""
        random = np.random.default_rng(0)
        occupation = np.zeros(policy.shape)
        cumulative = [grid.kernels.cumsum(axis=2)[:, :, :-1] for grid in grids]
        state = [np.full(path_count, point) for point in start_index(grids)]
        discounts = self._factor ** np.arange(_MAX_PATH_LENGTH)
        for discount in discounts[discounts >= _LEAST_DISCOUNT]:
            clock.stop_if_out_of_time("following the bound's policy")
            np.add.at(occupation, tuple(state), discount)
            for index, job in enumerate(self._jobs[:, policy[tuple(state)]]):
                state[index] = (cumulative[index][job, state[index]] <= random.random((path_count, 1))).sum(axis=1)
        return occupation / occupation.sum()

    def _action_values(self, grids: Sequence[Grid], values: Floats) -> Iterator[tuple[int, Floats]]:
        """Yield each action with its values. Actions with the same jobs for the first parts share those products."""
        # Entry i holds the discounted values after the expectation over the first i parts.
        expectations = [self._factor * values]
        previous_jobs = np.full(len(grids), -1)
        for action in np.lexsort(self._jobs[::-1]):
            clock.stop_if_out_of_time("solving for the bound")
            jobs = self._jobs[:, action]
            shared_count = int(np.cumprod(jobs == previous_jobs).sum())
            del expectations[shared_count + 1 :]
            for grid, job in zip(grids[shared_count:], jobs[shared_count:], strict=True):
                expectations.append(_multiply_leading_axis(grid.kernels[job], expectations[-1]))
            previous_jobs = jobs

            action_values = self._cost[action]
            for grid in grids:
                action_values = _multiply_leading_axis(grid.points, action_values)
            action_values += expectations[-1]
            yield int(action), action_values


def _multiply_leading_axis(matrix: Floats, array: Floats) -> Floats:
    """Apply a matrix to the first axis, and move that axis to the back. A step for each axis restores the order."""
    return array.reshape(matrix.shape[1], -1).T @ matrix.T
