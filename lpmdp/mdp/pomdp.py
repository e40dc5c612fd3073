"""A partially observable MDP, in which the planner knows the start, its actions and the readings, but not the level.

The hidden states are called levels, and the observations readings. A belief is a probability distribution over the
levels. Arrays of beliefs have a row for each belief.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Bools, Floats, Ints, constant
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.words import quoted
from lpmdp.mdp.kernel import Kernel
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.limits import Limit, lagrangian_cost
from lpmdp.mdp.model import MDP
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.pairs import by_state, first_pairs, stochastic

# A step so long that its discount underflows keeps this weight, so that its row can still be scaled to sum to 1.
_LEAST_WEIGHT = 1e-300


@dataclass(frozen=True, eq=False)
class POMDP:
    """A POMDP whose arrays are indexed by action and then by level.

    An action moves the level, and the new level then gives a reading.
    """

    levels: Sequence[str]
    actions: Labels
    readings: Sequence[str]
    moves: Floats
    """The discounted transition probabilities, by action, level and next level."""
    reading: Floats
    """The probability of each reading, by action, next level and reading."""
    cost: Floats
    measures: Mapping[str, Floats]
    duration: Floats
    """The expected discounted duration of each action at each level."""
    group: Ints
    """Each level's group, which the planner always observes. A fully observed level is alone in its group."""
    allowed: Bools
    starts: Floats
    """A row for each start that the planner can tell apart: its belief, times its probability."""
    objective: Objective
    rate_factor: float
    continuous: bool = False
    sign: float = 1.0
    undiscounted: Callable[[], "POMDP"] | None = None

    @cached_property
    def stop_probability(self) -> Floats:
        if self.continuous:
            return self.objective.rate * self.duration
        return np.full(self.cost.shape, self.objective.stop_probability)

    def following(self, beliefs: Floats, action: int) -> Floats:
        """Apply Bayes' rule without normalising.

        Return the discounted joint probability of each reading and next level, indexed by belief, reading and level.
        """
        return (beliefs @ self.moves[action])[:, None, :] * self.reading[action].T

    def following_each(self, beliefs: Floats, actions: Ints) -> Floats:
        """Compute `following` where each belief has an action of its own."""
        joint = np.zeros((len(beliefs), len(self.readings), len(self.levels)))
        for action in np.unique(actions):
            joint[actions == action] = self.following(beliefs[actions == action], action)
        return joint

    def next_beliefs(self, beliefs: Floats, actions: Ints) -> tuple[Ints, Ints, Floats, Floats]:
        """Apply Bayes' rule where each belief has an action of its own, for only the readings that can occur.

        Return the row of the belief, the reading, its discounted probability and the next belief, in order of the first
        two.
        """
        predicted = self.advance(beliefs, actions)
        probabilities = np.zeros((len(beliefs), len(self.readings)))
        for action in np.unique(actions):
            probabilities[actions == action] = predicted[actions == action] @ self.reading[action]
        row, reading = np.nonzero(probabilities)
        joint = predicted[row] * self.reading[actions[row], :, reading]
        probability = probabilities[row, reading]
        return row, reading, probability, joint / probability[:, None]

    def advance(self, beliefs: Floats, actions: Ints) -> Floats:
        """Move each belief by its own action, before any reading. The result is discounted."""
        moved = np.zeros(beliefs.shape)
        for action in np.unique(actions):
            moved[actions == action] = beliefs[actions == action] @ self.moves[action]
        return moved

    def possible_readings(self, levels: Bools, actions: Ints) -> Bools:
        """For each set of levels with its own action, mark the readings that can follow."""
        possible = np.zeros((len(levels), len(self.readings)), dtype=bool)
        for action in np.unique(actions):
            next_levels = levels[actions == action].astype(float) @ (self.moves[action] > 0)
            possible[actions == action] = next_levels @ (self.reading[action] > 0) > 0
        return possible

    def allows(self, beliefs: Floats) -> Bools:
        """Mark the actions that each belief's most probable level allows, indexed by belief and action."""
        return self.allowed.T[beliefs.argmax(axis=1)]

    @cached_property
    def seen(self) -> MDP:
        """The fully observed MDP. It has a pair for every level and action, whether or not the action is allowed."""
        return self.as_mdp(np.eye(len(self.levels)), np.ones_like(self.allowed.T), None)

    def priced(self, limits: Sequence[Limit], prices: Floats) -> Floats:
        """Return the Lagrangian cost by action and level, with these `prices` as the limits' multipliers."""
        rows = [limit.row(self.seen) for limit in limits]
        return lagrangian_cost(self.seen.cost, rows, prices).reshape(len(self.levels), -1).T

    def as_mdp(self, beliefs: Floats, allowed: Bools, kernel: Kernel | None) -> MDP:
        """Return the MDP whose states are these beliefs, with each belief's expected amounts.

        `allowed` is indexed by belief and action. If `kernel` is None, the level is revealed after each step.
        """
        state, action = np.nonzero(allowed)

        def expected(amounts: Floats) -> Floats:
            return (beliefs @ amounts.T)[state, action]

        if kernel is None:
            rows = self.advance(beliefs[state], action)
            rows[:, 0] += _LEAST_WEIGHT
            kernel = stochastic(sparse.csr_array(rows), rows.sum(axis=1))
        if self.continuous:
            stop_probability = expected(self.stop_probability)
            duration = expected(self.duration)
        else:
            stop_probability = constant(self.objective.stop_probability, len(state))
            duration = constant(1, len(state))
        return MDP(
            first_pair=first_pairs(state, len(beliefs)),
            cost=expected(self.cost),
            kernel=kernel,
            stop_probability=stop_probability,
            duration=duration,
            measures={name: expected(amounts) for name, amounts in self.measures.items()},
            states=Labels.numbered("state", len(beliefs)),
            actions=self.actions,
            action=action,
            start=np.pad(self.starts.sum(axis=0), (0, len(beliefs) - len(self.levels))),
            objective=self.objective,
            rate_factor=self.rate_factor,
            continuous=self.continuous,
            sign=self.sign,
        )

    def only(self, actions: Bools) -> "POMDP":
        """Return the POMDP in which only the marked actions remain allowed."""
        allowed = self.allowed & actions[:, None]
        if not allowed.any(axis=0).all():
            raise InputError(
                f"level {quoted(self.levels[int(allowed.any(axis=0).argmin())])} would have no action left. Loosen "
                "the rule."
            )
        return replace(self, allowed=allowed)


def known_starts(objective: Objective, levels: Sequence[str]) -> Floats:
    """Return `POMDP.starts` for a planner who knows the first level, which is drawn from the objective's start."""
    weights = objective.start if isinstance(objective.start, dict) else {objective.start or levels[0]: 1.0}
    start = by_state(weights, Labels({"state": levels}), "objective.start")
    return np.diag(start / start.sum())[start > 0]


def require_discounted(objective: Objective) -> None:
    """Refuse the average criterion and a finite horizon, for which the POMDP's bounds do not hold."""
    if objective.average or objective.horizon:
        raise InputError(
            "with hidden wear, the bounds need a discount and no horizon. Give interest, discount_rate or "
            "discount_factor alone."
        )
