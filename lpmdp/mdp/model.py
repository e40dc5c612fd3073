"""The Markov decision process, where every problem kind and every solver meet.

A pair (s, a) has a cost c, a duration, named measures, and a kernel row K = (1 − leak)·P: the probabilities of the
next state, times the discount until the next decision. The optimal values solve

    v(s) = min over a of  c(s, a) + K(s, a)·v                          when discounted,
    h(s) = min over a of  c(s, a) − gain·duration(s, a) + P(s, a)·h    under the average criterion.

Writing v = level + h turns the first into the second, with `level` for the gain and `leak` for the duration. One code
then serves both, and the differences between states keep their accuracy as the discount factor nears 1.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from lpmdp.base.arrays import Bools, Floats, Ints, compact, inner, pick
from lpmdp.base.errors import InputError
from lpmdp.base.words import counted, quoted
from lpmdp.mdp.kernel import Kernel
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.objective import Objective

if TYPE_CHECKING:
    import pandas as pd

# Up to this many actions a state, a pass for each action beats NumPy's reduction along short rows.
_FEW_ACTIONS = 8


@dataclass(frozen=True)
class Values:
    """Values as `level + relative`. Under the average criterion `level` is the gain, which may differ by state."""

    level: float | Floats
    relative: Floats


@dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """An immutable MDP. Build one with `from_pairs`, `from_arrays` or `from_frames`."""

    first_pair: Ints
    """The pairs of state s are those from `first_pair[s]` up to `first_pair[s + 1]`."""
    cost: Floats
    kernel: Kernel
    leak: Floats
    duration: Floats
    measures: Mapping[str, Floats]
    states: Labels
    actions: Labels
    action: Ints | None
    """Each pair's row in `actions`, or None if that is its place among its state's pairs."""
    start: Floats
    objective: Objective
    rate_factor: float
    """Turns a total over the occupation measure into a rate per time unit."""
    continuous: bool = False
    sign: float = 1.0
    """−1 if the user's figures are rewards, which `cost` holds negated."""
    stages: Ints | None = None
    """With a horizon, the first state of each period, and then the number of states."""
    undiscounted: Callable[[], "MDP"] | None = field(default=None)
    """The same pairs under the average criterion, which give a policy's long-run figures."""

    @staticmethod
    def from_pairs(
        state: Any,
        cost: Any,
        transitions: Any,
        *,
        measures: Mapping[str, Any] | None = None,
        duration: Any = None,
        states: Sequence[Any] | None = None,
        actions: Sequence[Any] | None = None,
        maximize: bool = False,
        **objective: Any,
    ) -> "MDP":
        """From each pair's state index and cost, and a sparse pairs × states matrix of probabilities.

        `states` names each state and `actions` each pair's action. With `maximize`, `cost` holds rewards. The other
        keywords are those of a model file's `[objective]`. The arrays are not copied: do not change them afterwards.
        """
        from lpmdp.mdp.from_arrays import mdp_from_pairs

        return mdp_from_pairs(state, cost, transitions, measures or {}, duration, states, actions, maximize, objective)

    @staticmethod
    def from_arrays(cost: Any, transitions: Any, **options: Any) -> "MDP":
        """From dense `cost[state, action]` and `transitions[state, action, next_state]`. See `from_pairs`.

        Measures and durations are shaped like `cost`, and `actions` names its columns. A cost of `inf` bars a pair.
        """
        from lpmdp.mdp.from_arrays import dense_as_pairs

        return MDP.from_pairs(**dense_as_pairs(cost, transitions, options))

    @staticmethod
    def from_frames(transitions: "pd.DataFrame", costs: "pd.DataFrame | None" = None, **objective: Any) -> "MDP":
        """From the two tables of the `table` kind, and the keys of a model file's `[objective]`."""
        from lpmdp.mdp.from_tables import mdp_from_frames

        return mdp_from_frames(transitions, costs, Objective(**objective))

    def __repr__(self) -> str:
        return f"<MDP: {counted(self.state_count, 'state')}, {counted(self.pair_count, 'pair')}>"

    @property
    def state_count(self) -> int:
        return len(self.first_pair) - 1

    @property
    def pair_count(self) -> int:
        return len(self.cost)

    @property
    def average(self) -> bool:
        return self.objective.average

    @property
    def to_rate(self) -> float:
        """Turns a cost that is minimised into a rate in the user's sign."""
        return self.sign * self.rate_factor

    @property
    def clock(self) -> Floats:
        """What multiplies `Values.level` in each pair's equation."""
        return self.duration if self.average else self.leak

    @cached_property
    def choices(self) -> Ints:
        """The number of pairs of each state."""
        return np.diff(self.first_pair)

    @cached_property
    def width(self) -> int | None:
        """The number of pairs that every state has, if that is the same for all."""
        return int(self.choices[0]) if self.choices.min() == self.choices.max() else None

    def state_of(self, pairs: Ints) -> Ints:
        return pairs // self.width if self.width else np.searchsorted(self.first_pair, pairs, side="right") - 1

    def action_of(self, pairs: Ints) -> Ints:
        return pairs - self.first_pair[self.state_of(pairs)] if self.action is None else self.action[pairs]

    def per_pair(self, by_state: np.ndarray) -> np.ndarray:
        return np.repeat(by_state, self.width or self.choices)

    def least(self, by_pair: Floats) -> Floats:
        """The least number among each state's pairs."""
        if self.width is None or self.width > _FEW_ACTIONS:
            return np.minimum.reduceat(by_pair, self.first_pair[:-1])
        least = by_pair[:: self.width].copy()
        for action in range(1, self.width):
            np.minimum(least, by_pair[action :: self.width], out=least)
        return least

    def argleast(self, by_pair: Floats, states: Ints | None = None) -> Ints:
        """The first pair with the least number, in each state or in those given."""
        chosen = slice(0, self.state_count) if states is None else states
        if self.width:
            return self.first_pair[chosen] + by_pair.reshape(-1, self.width)[chosen].argmin(axis=1)
        ties = np.flatnonzero(by_pair == self.per_pair(self.least(by_pair)))
        return ties[np.searchsorted(ties, self.first_pair[chosen])]

    def look_ahead(self, cost: Floats, values: Values) -> Floats:
        """Each pair's cost plus what follows it, relative to the level."""
        keep, clock = 1 - compact(self.leak), compact(self.clock)
        if len(keep) == len(clock) == 1 and np.ndim(values.level) == 0:
            # Rows sum to 1, so uniform terms can be folded into the shorter vector.
            ahead = self.kernel.expect(keep * values.relative - clock * values.level)
        else:
            level = self.per_pair(values.level) if isinstance(values.level, np.ndarray) else values.level
            ahead = keep * self.kernel.expect(values.relative) - clock * level
        ahead += cost
        return ahead

    def reduced_costs(self, cost: Floats, values: Values) -> Floats:
        """What each pair loses against these values."""
        return self.look_ahead(cost, values) - self.per_pair(values.relative)

    def start_value(self, values: Values) -> float:
        """What the values say of the start: its present cost, or its gain."""
        level = values.level
        total = inner(self.start, level) if isinstance(level, np.ndarray) else level * float(self.start.sum())
        return total if self.average else total + inner(self.start, values.relative)

    def restricted(self, allowed: Bools, reason: str = "has no action left") -> "MDP":
        """The same states, with the allowed pairs alone."""
        if allowed.all():
            return self
        choices = np.add.reduceat(allowed, self.first_pair[:-1], dtype=np.int64)
        if not choices.all():
            raise InputError(f"state {quoted(self.states.texts[int(choices.argmin())])} {reason}.")
        pairs = np.flatnonzero(allowed)
        return replace(
            self,
            first_pair=np.concatenate([[0], np.cumsum(choices)]),
            cost=self.cost[pairs],
            kernel=self.kernel.take(pairs),
            leak=pick(self.leak, pairs),
            duration=pick(self.duration, pairs),
            measures={name: pick(amounts, pairs) for name, amounts in self.measures.items()},
            action=self.action_of(pairs),
            undiscounted=partial(_restricted, self.undiscounted, allowed) if self.undiscounted else None,
        )


def _restricted(build: Callable[[], MDP], allowed: Bools) -> MDP:
    return build().restricted(allowed)
