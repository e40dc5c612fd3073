"""The Markov decision process, the one type that every problem kind and every solver share.

A state-action pair (s, a) has a cost c, a duration, named measures, and a row P of the probabilities of the next state.
The discount until the next decision is β(s, a) = 1 − stop_probability. Where durations differ, the process is
semi-Markov. The optimal values solve the Bellman equation (Puterman, 1994):

    v(s) = min over a of  c(s, a) + β(s, a)·P(s, a)·v                  when discounted,
    h(s) = min over a of  c(s, a) − gain·duration(s, a) + P(s, a)·h    under the average criterion.

Writing v = level + h gives the first equation the form of the second, with `level` in place of the gain and 1 − β in
place of the duration. `sojourn_time` is whichever of those two applies. So the same code serves both criteria, and the
differences between states keep their accuracy as β approaches 1.

The modules in `lpmdp.mdp.builders` read a user's input into plain `Pairs`, and `build_mdp` discounts those.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lpmdp.base.arrays import Bools, Floats, Ints, compact, constant, inner, pick
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.keys import Keys, Label, Real, validate_keys
from lpmdp.base.words import counted, quoted
from lpmdp.mdp.builders.by_period import explore_periods, read_period_arrays
from lpmdp.mdp.builders.from_arrays import read_pairs
from lpmdp.mdp.builders.from_function import Actions, OutcomeFunction, explore_states
from lpmdp.mdp.builders.from_peers import read_arrays, read_quantecon
from lpmdp.mdp.builders.from_rates import CostRate, EventFunction, Rates, explore_rates
from lpmdp.mdp.builders.from_storm import read_storm
from lpmdp.mdp.changes import NewCosts, with_costs
from lpmdp.mdp.horizon import unroll
from lpmdp.mdp.intervals import UncertainRows
from lpmdp.mdp.kernel import Kernel, SparseKernel
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.notebook import summary_html
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.other_probabilities import uncertain_rows_of, with_probabilities
from lpmdp.mdp.outcome import Outcomes, OutcomeSource, StoredOutcomes, follow_rows, keep_pairs
from lpmdp.mdp.pairs import (
    Definition,
    Pairs,
    discount_each_outcome,
    start_distribution,
    terminal_costs,
    undiscounted,
)
from lpmdp.mdp.periods import link_periods

if TYPE_CHECKING:
    import pandas as pd

# With up to this many actions in each state, one pass for each action is quicker than NumPy's reduction.
_FEW_ACTIONS = 8
# The largest stop probability that stands for a finite time.
_ALMOST_ONE = 1 - 1e-16


class About(Keys):
    """What reports and comparisons need to know about an MDP that has no model file."""

    name: Label = "MDP"
    """A label for reports."""
    time_unit: str | None = None
    """The length of a period."""
    currency: str | None = None
    """A label for money."""
    purchase_cost: Real = 0.0
    """A cost paid at time 0. Only `compare` uses it."""

    @classmethod
    def split_from(cls, keys: Mapping[str, object]) -> tuple["About", dict[str, object]]:
        """Validate the keys that belong to this class, and return them with the remaining keys."""
        about = {key: value for key, value in keys.items() if key in cls.model_fields}
        remaining = {key: value for key, value in keys.items() if key not in about}
        return validate_keys(cls, about, "MDP"), remaining


@dataclass(frozen=True)
class Values:
    """Values as `level + relative`. Under the average criterion `level` is the gain, which may differ by state."""

    level: float | Floats
    relative: Floats


@dataclass(frozen=True, eq=False)
class SamplePaths:
    """The independent paths that make up one simulated run, which lasts for this many `periods`."""

    first_state: Ints
    weight: Floats
    """The factor by which each path's cost counts."""
    periods: int


@dataclass(frozen=True, eq=False, repr=False)
class MDP:
    """An immutable Markov decision process. Build one with `from_function`, `from_rates`, `from_pairs`, `from_arrays`,
    `from_frames`, `from_quantecon` or `from_storm`. Each also takes a `name`, a `time_unit`, a `currency` and a
    `purchase_cost`, as a model file does.

    Examples
    --------
    >>> lpmdp.MDP.from_arrays([[1, 2]], [[[1], [1]]], discount_factor=0.9)
    <MDP: 1 state, 2 pairs>
    """

    first_pair: Ints
    """The pairs of state s are those from `first_pair[s]` up to `first_pair[s + 1]`."""
    cost: Floats
    kernel: Kernel
    stop_probability: Floats
    """1 − β for each pair. Discounting is equivalent to stopping with this probability."""
    duration: Floats
    measures: Mapping[str, Floats]
    states: Labels
    actions: Labels
    action: Ints | None
    """Each pair's row in `actions`, or None if that is its place among its state's pairs."""
    start: Floats
    """The start distribution over the states."""
    objective: Objective
    rate_factor: float
    """The factor that turns a total over the occupation measure into a rate per time unit."""
    continuous: bool = False
    """Whether the pairs have durations of their own. Otherwise each takes one period."""
    sign: float = 1.0
    """−1 if the user's figures are rewards, which `cost` holds negated."""
    stages: Ints | None = None
    """With a horizon, the first state of each stage, and then the number of states. Every move is to a later stage."""
    undiscounted: Callable[[], "MDP"] | None = field(default=None)
    """A function that builds the same pairs under the average criterion, for a policy's long-run figures."""
    blocks: Ints | None = None
    """With a horizon, each state's block, if no move leads from one block to another."""
    doubts: tuple[str, ...] = ()
    """Warnings about how the model's input was read."""
    about: About | None = None
    by_outcome: OutcomeSource | None = None
    """The amounts of each outcome, or None if every outcome has its pair's amounts. Read it through `outcomes`.

    No solver reads it, so a solver's working copy with other costs or pairs need not keep it up to date.
    """
    averaged: tuple[str, ...] = ()
    """The parts of the model, in words, whose amounts vary by outcome but are known only as expectations."""
    with_objective: Callable[[Objective], "MDP"] | None = None
    """A function that builds the user's pairs under another objective. Read it through `lpmdp.mdp.other_objective`."""
    uncertain: UncertainRows | None = None
    """The intervals or counts of the transitions, or None if the probabilities are taken as known."""

    @staticmethod
    def from_function(
        start: object,
        actions: Actions,
        outcomes: OutcomeFunction,
        *,
        states: Iterable[Hashable] | None = None,
        progress: bool | None = None,
        by_period: bool = False,
        **objective: object,
    ) -> "MDP":
        """Build an MDP from your own functions, by exploring every state that can be reached.

        States and actions may be any hashable values.

        Parameters
        ----------
        start : hashable, mapping or None
            The first state, or a weight for each of several. With None it is the first of `states`.
        actions : callable or iterable
            ``actions(state)`` returns the actions that the state allows. A list applies to every state.
            With ``criterion="total"``, a state with no actions is terminal.
        outcomes : callable
            ``outcomes(state, action)`` yields each `Outcome`.
        states : iterable, optional
            More states to explore from.
        progress : bool, optional
            Whether to show a progress bar. By default, one is shown in a terminal.
        by_period : bool
            With a `horizon`, whether `actions` and `outcomes` take the period, from 1, as their last argument. They are
            called for every state in every period.
        **objective
            The keys of a model file's `[objective]`. A `terminal_value` may be a function of the state.

        Returns
        -------
        MDP

        Examples
        --------
        >>> def outcomes(age, action):
        ...     yield lpmdp.Outcome(min(age + 1, 5), cost=age) if action == "keep" else lpmdp.Outcome(1, cost=6)
        >>> lpmdp.MDP.from_function(0, ["keep", "replace"], outcomes, interest=0.1)
        <MDP: 6 states, 12 pairs>
        """
        about, objective = About.split_from(objective)
        if by_period:
            return _build_by_period(explore_periods(start, actions, outcomes, states, progress, objective), about)
        return _build_from(explore_states(start, actions, outcomes, states, progress, objective), about)

    @staticmethod
    def from_rates(
        start: object,
        actions: Actions,
        events: EventFunction,
        cost_rate: CostRate | None = None,
        *,
        states: Iterable[Hashable] | None = None,
        progress: bool | None = None,
        **objective: object,
    ) -> "MDP":
        """Build a continuous-time MDP from the rates of its events. An action is held until the next event.

        Parameters
        ----------
        start, actions
            As for `from_function`.
        events : callable
            ``events(state, action)`` yields each `Event`. If there is none, the state lasts for ever.
        cost_rate : callable, optional
            ``cost_rate(state, action)`` returns a cost per time unit, or a mapping with `cost` and measures.
        states, progress
            As for `from_function`.
        **objective
            The keys of a model file's `[objective]`, other than `horizon`.

        Returns
        -------
        MDP

        Examples
        --------
        >>> def events(state, action):
        ...     yield lpmdp.Event("down", 1, cost=8) if state == "up" else lpmdp.Event("up", 3)
        >>> mdp = lpmdp.MDP.from_rates("up", ["run"], events, lambda state, action: 2, criterion="average")
        >>> round(lpmdp.solve(mdp).cost_rate, 9)
        8.0
        """
        about, objective = About.split_from(objective)
        rates, definition = explore_rates(start, actions, events, cost_rate, states, progress, objective)
        return _build_with(partial(_build_by_rates, rates), definition, about)

    @staticmethod
    def from_quantecon(ddp: object, **options: object) -> "MDP":
        """Build an MDP from QuantEcon's `DiscreteDP`, in either of its forms. Its rewards are maximised.

        Parameters
        ----------
        ddp : DiscreteDP
        **options
            As for `from_pairs`. By default the discount factor is the `beta` of `ddp`.

        Returns
        -------
        MDP

        Examples
        --------
        >>> from types import SimpleNamespace as DiscreteDP
        >>> lpmdp.MDP.from_quantecon(DiscreteDP(R=[[1, 2]], Q=[[[1], [1]]], beta=0.9, s_indices=None))
        <MDP: 1 state, 2 pairs>
        """
        about, options = About.split_from(options)
        return _build_from(read_quantecon(ddp, options), about)

    @staticmethod
    def from_pairs(
        state: ArrayLike,
        cost: ArrayLike,
        transitions: ArrayLike | None = None,
        *,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        counts: ArrayLike | None = None,
        measures: Mapping[str, ArrayLike] | None = None,
        duration: ArrayLike | None = None,
        states: Sequence[object] | None = None,
        actions: Sequence[object] | None = None,
        maximize: bool = False,
        **objective: object,
    ) -> "MDP":
        """Build an MDP from a row for each state-action pair. The arrays are not copied, so do not change them later.

        Parameters
        ----------
        state : array of int
            Each pair's state, as an index.
        cost : array
            Each pair's cost. `inf` bars it. A matrix shaped like `transitions` gives a cost for each next state.
        transitions : sparse or dense matrix, optional
            The probabilities, pairs × states. By default they are the shares of the `counts`.
        low, high : sparse or dense matrix, optional
            The ends of an interval for each probability, shaped like `transitions`, for ``solve(mdp, robust=True)``.
        counts : sparse or dense matrix, optional
            How often each transition was seen, shaped like `transitions`. A count of 0 is possible, and NaN is not.
            Nor is an entry that a sparse matrix does not store.
        measures : mapping of arrays, optional
            Each pair's amounts, which limits may bound. These too may be by next state.
        duration : array, optional
            Each pair's duration, which makes time continuous. This too may be by next state.
        states, actions : sequence, optional
            A name for each state, and for each pair's action.
        maximize : bool
            Whether `cost` holds rewards.
        **objective
            The keys of a model file's `[objective]`, such as ``discount_factor=0.9``.

        Returns
        -------
        MDP

        Examples
        --------
        >>> lpmdp.solve(lpmdp.MDP.from_pairs([0, 1], [1, 3], [[0, 1], [1, 0]], criterion="average")).cost_rate
        2.0
        """
        about, objective = About.split_from(objective)
        options = {"measures": measures, "duration": duration, "states": states, "actions": actions}
        options |= {"low": low, "high": high, "counts": counts}
        return _build_from(read_pairs(state, cost, transitions, {**options, "maximize": maximize, **objective}), about)

    @staticmethod
    def from_arrays(
        cost: ArrayLike,
        transitions: ArrayLike | None = None,
        *,
        low: ArrayLike | None = None,
        high: ArrayLike | None = None,
        counts: ArrayLike | None = None,
        axes: str | None = None,
        by_period: bool = False,
        **options: object,
    ) -> "MDP":
        """Build an MDP from dense arrays.

        Parameters
        ----------
        cost : array
            By state and action, or shaped like `transitions` if it depends on the next state. `inf` bars a pair.
        transitions : array, optional
            By state, action and next state. By default they are the shares of the `counts`.
        low, high : array, optional
            The ends of an interval for each probability, shaped like `transitions`, for ``solve(mdp, robust=True)``.
        counts : array, optional
            How often each transition was seen, shaped like `transitions`. A count of 0 is possible, and NaN is not.
        axes : {"state-first", "action-first"}, optional
            "action-first" is MDPtoolbox's layout, in which `transitions` is by action, state and next state.
        by_period : bool
            With a `horizon`, whether `cost`, `transitions` and the measures have a leading axis of periods.
            Transitions that are the same in every period may leave it out.
        **options
            As for `from_pairs`, with measures and durations in either shape of `cost`. `actions` names each action.

        Returns
        -------
        MDP

        Examples
        --------
        >>> lpmdp.solve(lpmdp.MDP.from_arrays([[1, 2]], [[[1], [1]]], discount_factor=0.5)).present_value
        2.0
        """
        about, options = About.split_from(options)
        options |= {"low": low, "high": high, "counts": counts}
        if by_period:
            return _build_by_period(read_period_arrays(cost, transitions, axes, options), about)
        return _build_from(read_arrays(cost, transitions, axes, options), about)

    @staticmethod
    def from_frames(transitions: "pd.DataFrame", costs: "pd.DataFrame | None" = None, **objective: object) -> "MDP":
        """Build an MDP from the tables of the `table` kind.

        Parameters
        ----------
        transitions : DataFrame
            `state`, `action`, `next_state` and `probability`. It may have `low` and `high`, or `count`.
        costs : DataFrame, optional
            `state`, `action` and `cost`, unless the transitions have the costs.
        **objective
            The keys of a model file's `[objective]`, such as ``discount_factor=0.9``.

        Returns
        -------
        MDP

        Examples
        --------
        >>> import pandas as pd
        >>> moves = pd.DataFrame([dict(state="up", action="run", next_state="up", probability=1, cost=3)])
        >>> lpmdp.MDP.from_frames(moves, interest=0.05)
        <MDP: 1 state, 1 pair>
        """
        # The readers of tables are slow to import, and most models do not need them.
        from lpmdp.mdp.builders.from_tables import read_frames

        about, objective = About.split_from(objective)
        return _build_from(read_frames(transitions, costs, Objective(**objective)), about)

    @staticmethod
    def from_storm(model: object, rewards: str, goal: str | Iterable[int], maximize: bool = False) -> "MDP":
        """Build an MDP from a sparse MDP of `stormpy`. Its objective is the expected total reward until the goal.

        States and actions keep Storm's numbers. The model's other reward models become measures.

        Parameters
        ----------
        model : stormpy sparse MDP
            Such as ``stormpy.build_model`` returns.
        rewards : str
            The name of a reward model. Its state rewards and action rewards are added.
        goal : str or iterable of int
            A label, or the indices of the terminal states.
        maximize : bool
            Whether to find the greatest total, rather than the least.

        Returns
        -------
        MDP

        Examples
        --------
        >>> def least_steps(file):
        ...     import stormpy
        ...     model = stormpy.build_model(stormpy.parse_prism_program(file))
        ...     return lpmdp.solve(lpmdp.MDP.from_storm(model, "steps", "finished")).present_value
        """
        return _build_from(read_storm(model, rewards, goal, maximize), About())

    def changed(self, *, cost: NewCosts) -> "MDP":
        """Return a copy with other costs, without building the model again. Its measures stay as they are.

        Parameters
        ----------
        cost : callable, mapping or array
            ``cost(state, action)`` returns the new cost, or None to keep the old one. With a horizon it may take the
            period too. A mapping is keyed by ``(state, action)``. An array has an entry for each pair. A new cost is
            paid whatever the outcome, and leaves out any terminal value. In a model that maximises, it is a reward.

        Returns
        -------
        MDP

        Examples
        --------
        >>> mdp = lpmdp.MDP.from_arrays([[1, 2]], [[[1], [1]]], discount_factor=0.5)
        >>> lpmdp.solve(mdp.changed(cost={(0, 0): 5})).present_value
        4.0
        """
        return with_costs(self, cost)

    def with_probabilities(self, probability: ArrayLike) -> "MDP":
        """Return the plain MDP in which the uncertain transitions have these probabilities.

        Amounts that vary by outcome get new expectations.

        Parameters
        ----------
        probability : array
            One for each listed transition, in the order of ``uncertain.next_state``.

        Returns
        -------
        MDP

        Examples
        --------
        >>> mdp = lpmdp.MDP.from_pairs([0, 1], [0, 4], counts=[[3, 1], [2, 2]], criterion="average")
        >>> round(lpmdp.solve(mdp.with_probabilities([0.5, 0.5, 0.5, 0.5])).cost_rate, 9)
        2.0
        """
        return with_probabilities(self, probability)

    def drawn(self, random: np.random.Generator) -> "MDP":
        """Return a plain MDP whose probabilities are drawn from the Dirichlet posterior of the counts.

        The prior shares one observation among a row's listed transitions.
        One draw serves every period of a horizon.

        Parameters
        ----------
        random : numpy.random.Generator

        Returns
        -------
        MDP

        Examples
        --------
        >>> import numpy as np
        >>> mdp = lpmdp.MDP.from_pairs([0, 1], [0, 4], counts=[[3, 1], [2, 2]], criterion="average")
        >>> mdp.drawn(np.random.default_rng(1))
        <MDP: 2 states, 2 pairs>
        """
        rows = uncertain_rows_of(self)
        return with_probabilities(self, rows.draw(random)[rows.source])

    def _repr_html_(self) -> str:
        return summary_html(self)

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
        """The factor that turns the minimised cost into a rate per time unit, in the user's sign."""
        return self.sign * self.rate_factor

    @property
    def sojourn_time(self) -> Floats:
        """The coefficient of `Values.level` in each pair's equation: the duration, or 1 − β when discounted."""
        return self.duration if self.average else self.stop_probability

    @cached_property
    def choices(self) -> Ints:
        """The number of pairs of each state."""
        return np.diff(self.first_pair)

    @cached_property
    def width(self) -> int | None:
        """The number of pairs that every state has, if that is the same for all."""
        return int(self.choices[0]) if self.choices.min() == self.choices.max() else None

    def own_fields(self) -> dict[str, Any]:
        """Return the fields of this base class, from which a plain MDP or a subclass of it can be made."""
        return {member.name: getattr(self, member.name) for member in fields(MDP)}

    def start_for(self, measure: str) -> Floats:
        """Return the start distribution from which a measure is totalled. A subclass may weigh some differently."""
        return self.start

    def sample_paths(self) -> SamplePaths | None:
        """Return the paths of one simulated run, or None if a run is one path from a state drawn from `start`."""
        return None

    def state_of(self, pairs: Ints) -> Ints:
        """Return the state of each of these pairs."""
        return pairs // self.width if self.width else np.searchsorted(self.first_pair, pairs, side="right") - 1

    def action_of(self, pairs: Ints) -> Ints:
        """Return the action of each of these pairs, as a row of `actions`."""
        return pairs - self.first_pair[self.state_of(pairs)] if self.action is None else self.action[pairs]

    def per_pair(self, by_state: np.ndarray) -> np.ndarray:
        """Repeat each state's entry once for each of its pairs."""
        return np.repeat(by_state, self.width or self.choices)

    def min_by_state(self, by_pair: Floats) -> Floats:
        """Return the minimum over each state's pairs."""
        if self.width is None or self.width > _FEW_ACTIONS:
            return np.minimum.reduceat(by_pair, self.first_pair[:-1])
        least = by_pair[:: self.width].copy()
        for action in range(1, self.width):
            np.minimum(least, by_pair[action :: self.width], out=least)
        return least

    def argmin_by_state(self, by_pair: Floats, states: Ints | None = None) -> Ints:
        """Return the first pair that attains the minimum, in every state or in the given `states`."""
        chosen = slice(0, self.state_count) if states is None else states
        if self.width:
            return self.first_pair[chosen] + by_pair.reshape(-1, self.width)[chosen].argmin(axis=1)
        ties = np.flatnonzero(by_pair == self.per_pair(self.min_by_state(by_pair)))
        return ties[np.searchsorted(ties, self.first_pair[chosen])]

    def q_values(self, cost: Floats, values: Values) -> Floats:
        """Return Q(s, a) = c + β·P·v for every pair, measured from the level as the relative values are."""
        discount = 1 - compact(self.stop_probability)
        sojourn = compact(self.sojourn_time)
        if len(discount) == len(sojourn) == 1 and np.ndim(values.level) == 0:
            # Rows sum to 1, so uniform terms can be folded into the shorter vector.
            q = self.kernel.expect(discount * values.relative - sojourn * values.level)
        else:
            level = self.per_pair(values.level) if isinstance(values.level, np.ndarray) else values.level
            q = discount * self.kernel.expect(values.relative) - sojourn * level
        q += cost
        return q

    def bellman(self, cost: Floats, values: Values) -> Floats:
        """Apply the Bellman operator, (T v)(s) = min over a of Q(s, a). The result is measured from the level."""
        return self.min_by_state(self.q_values(cost, values))

    def state_values(self, values: Values) -> Floats:
        """Return each state's present cost or, under the average criterion, its gain."""
        return np.broadcast_to(values.level, self.state_count) if self.average else values.level + values.relative

    def reduced_costs(self, cost: Floats, values: Values) -> Floats:
        """Return Q(s, a) − v(s) for every pair, which is its reduced cost in the linear program."""
        return self.q_values(cost, values) - self.per_pair(values.relative)

    def start_value(self, values: Values) -> float:
        """Return the present cost or, under the average criterion, the gain, weighted by the start distribution."""
        level = values.level
        total = inner(self.start, level) if isinstance(level, np.ndarray) else level * float(self.start.sum())
        return total if self.average else total + inner(self.start, values.relative)

    def outcomes(self, pairs: Ints, random: np.random.Generator | None = None) -> Outcomes:
        """List every outcome of these pairs, with all of its amounts. With `random`, draw one outcome for each pair."""
        if self.by_outcome is None:
            origin, probability, next_state = follow_rows(self.kernel, pairs, random)
            table = Outcomes(origin, probability, next_state, self.cost[pairs[origin]])
        else:
            table = self.by_outcome(pairs, random)
        row_pairs = pairs[table.origin]
        measures = {
            name: table.measures[name] if name in table.measures else expected[row_pairs]
            for name, expected in self.measures.items()
        }
        return replace(table, measures=measures)

    def elapsed_time(self, pairs: Ints) -> Floats:
        """Return the time that each pair takes.

        A random time is given as the fixed time with the same mean discount.
        """
        duration = self.duration[pairs]
        if self.objective.criterion is not None or not self.continuous:
            return duration
        rate = self.objective.rate
        stop = self.stop_probability[pairs]
        is_plain = stop == -np.expm1(-rate * duration)
        return np.where(is_plain, duration, -np.log1p(-np.minimum(stop, _ALMOST_ONE)) / rate)

    def restricted(self, allowed: Bools, reason: str = "has no action left") -> "MDP":
        """Return the MDP with only the `allowed` pairs.

        `reason` ends the error message if a state is left with none.
        """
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
            stop_probability=pick(self.stop_probability, pairs),
            duration=pick(self.duration, pairs),
            measures={name: pick(amounts, pairs) for name, amounts in self.measures.items()},
            action=self.action_of(pairs),
            undiscounted=partial(_build_restricted, self.undiscounted, allowed) if self.undiscounted else None,
            by_outcome=keep_pairs(self.by_outcome, pairs),
            uncertain=self.uncertain and self.uncertain.keep_pairs(pairs),
        )


def build_mdp(pairs: Pairs, objective: Objective, twin: Callable[[], MDP] | None = None) -> MDP:
    """Make an MDP from the pairs, by applying the objective's discount, start and horizon.

    A kind whose discount differs from one outcome to another discounts its own costs, rows and durations. It then
    passes `twin`, a function that builds the undiscounted MDP.
    """
    if twin is None and isinstance(pairs.by_outcome, StoredOutcomes) and pairs.by_outcome.table.duration is not None:
        twin = partial(build_mdp, pairs, undiscounted(objective))
        pairs = discount_each_outcome(pairs, pairs.by_outcome, objective.rate)
    stop_probability = _stop_probabilities(pairs, objective, is_discounted=twin is not None)
    _check_amounts(pairs)
    if objective.criterion is not None:
        rate_factor = 1.0
        twin = None
    else:
        rate_factor = objective.stop_probability if pairs.duration is None else objective.rate
        twin = twin or partial(build_mdp, pairs, undiscounted(objective))
    mdp = MDP(
        first_pair=pairs.first_pair,
        cost=pairs.cost,
        kernel=pairs.kernel,
        stop_probability=stop_probability,
        duration=constant(1, len(pairs.cost)) if pairs.duration is None else pairs.duration,
        measures=pairs.measures,
        states=pairs.states,
        actions=pairs.actions,
        action=pairs.action,
        start=start_distribution(objective, pairs),
        objective=objective,
        rate_factor=rate_factor,
        continuous=pairs.duration is not None,
        sign=pairs.sign,
        undiscounted=twin,
        by_outcome=pairs.by_outcome,
        uncertain=pairs.uncertain,
    )
    if objective.horizon:
        return unroll(mdp, objective.horizon, terminal_costs(objective, pairs))
    return mdp


def _stop_probabilities(pairs: Pairs, objective: Objective, is_discounted: bool) -> Floats:
    """Return 1 − β for each pair. `is_discounted` says whether the pairs' durations are already discounted."""
    if pairs.duration is None:
        return constant(objective.stop_probability, len(pairs.cost))
    if objective.horizon:
        raise InputError("objective.horizon counts periods, and this model runs in continuous time. Delete horizon.")
    if objective.criterion is not None:
        return constant(0, len(pairs.cost))
    if is_discounted:
        return np.minimum(objective.rate * pairs.duration, 1)
    return -np.expm1(-objective.rate * pairs.duration)


def _build_from(definition: Definition, about: About) -> MDP:
    return _build_with(partial(build_mdp, definition.pairs), definition, about)


def _build_with(build: Callable[[Objective], MDP], definition: Definition, about: About) -> MDP:
    return replace(build(definition.objective), about=about, doubts=definition.warnings, with_objective=build)


def _build_by_period(definition: Definition, about: About) -> MDP:
    _check_amounts(definition.pairs)
    return _build_with(partial(_build_linked, definition.pairs), definition, about)


def _build_linked(stacked: Pairs, objective: Objective) -> MDP:
    return MDP(**link_periods(stacked, objective))


def _build_by_rates(rates: Rates, objective: Objective) -> MDP:
    twin = partial(_build_by_rates, rates, undiscounted(objective))
    return build_mdp(rates.discounted(objective.rate), objective, twin)


def _check_amounts(pairs: Pairs) -> None:
    if not all(np.isfinite(amounts.sum()) for amounts in (pairs.cost, *pairs.measures.values())):
        raise InputError("a cost or measure of this model is too large to compute with. Look for a slip in its size.")


def select_blocks(mdp: MDP, kept: Bools) -> tuple[MDP, Bools]:
    """Return the MDP of the `kept` blocks, without labels or measures, and a mask of its pairs among those of `mdp`."""
    assert mdp.blocks is not None and mdp.stages is not None
    is_kept_state = kept[mdp.blocks]
    is_kept_pair = mdp.per_pair(is_kept_state)
    states = np.flatnonzero(is_kept_state)
    pairs = np.flatnonzero(is_kept_pair)
    part = replace(
        MDP(**mdp.own_fields()),
        first_pair=np.append(0, np.cumsum(mdp.choices[states])),
        cost=mdp.cost[pairs],
        kernel=SparseKernel(mdp.kernel.take(pairs).matrix()[:, states]),
        stop_probability=pick(mdp.stop_probability, pairs),
        duration=pick(mdp.duration, pairs),
        measures={},
        states=Labels.numbered("state", len(states)),
        action=mdp.action_of(pairs),
        start=mdp.start[states],
        stages=np.unique(np.searchsorted(states, mdp.stages)),
        blocks=(np.cumsum(kept) - 1)[mdp.blocks[states]],
        by_outcome=None,
        uncertain=None,
    )
    return part, is_kept_pair


def _build_restricted(build: Callable[[], MDP], allowed: Bools) -> MDP:
    return build().restricted(allowed)
