"""The MDP whose states also hold the period, and whether each of some events has happened.

On that MDP the probability of an event within N periods is linear in the occupation measure x. It is the sum, over the
periods t ≤ N and the pairs before the event, of x(s, a)·P(event | s, a) / β^(t − 1). The division undoes the discount.

A *layer* is one copy of the model's states. It has a period, and a set of the events that happened before that period,
held as the bits of an integer. An event is forgotten once its periods are over. With no horizon, a last layer stands
for all the later periods.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Ints, constant, pick
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json
from lpmdp.base.words import figure, quoted
from lpmdp.mdp.chance import Chance
from lpmdp.mdp.horizon import opening_states
from lpmdp.mdp.kernel import SparseKernel, check_size
from lpmdp.mdp.labels import Columns, Labels
from lpmdp.mdp.limits import Limit, Row, measure_row
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Outcomes, varies

# However small a layer is, building it takes as long as this many entries do, so the size limit counts as many.
_MIN_ENTRIES_PER_LAYER = 1000
# A period whose discount is smaller than this is lost in the rounding of the present value.
_LEAST_DISCOUNT = 1e-9
# Each event doubles the number of layers, so more than this many could never be built.
_MAX_EVENTS = 16


@dataclass(frozen=True, kw_only=True)
class ChanceLimit(Limit):
    """A chance as a row of the MDP that `track_events` returns. Its `measure` is the chance's description."""

    chance: Chance
    column: str
    """The column of the states' labels that says whether the event has happened."""

    def to_keys(self) -> Json:
        return {"name": self.label, "measure": None} | self.chance.to_keys()

    def row(self, mdp: MDP) -> Row:
        is_at_risk = np.array([happened is False for happened in mdp.states.columns[self.column]])
        pairs = np.flatnonzero(mdp.per_pair(is_at_risk))
        states = mdp.state_of(pairs)
        if self.chance.states is None:
            outcomes = mdp.outcomes(pairs)
            happens = outcomes.measures[_measure_name(mdp, self.chance)] > 0
            probability = np.bincount(outcomes.origin, outcomes.probability * happens, len(pairs)).astype(float)
        else:
            probability = self.chance.select_states(mdp)[states].astype(float)
        period = np.array(mdp.states.columns["period"])[states]
        amounts = np.zeros(mdp.pair_count)
        amounts[pairs] = probability / mdp.objective.factor ** (period - 1)
        return Row(amounts, 1.0, in_present_value=True).bounded_by(self)


def event_columns(chances: Sequence[Chance]) -> list[str]:
    """Name, for each chance, the column of the states' labels that says whether its event has happened."""
    return ["happened"] if len(chances) == 1 else [f"happened_{number}" for number in range(1, len(chances) + 1)]


def track_events(mdp: MDP, chances: Sequence[Chance]) -> MDP:
    """Add the period and the events to the states. Refuse an event whose probability the MDP does not give."""
    if len(chances) > _MAX_EVENTS:
        raise InputError(f"there are {len(chances)} limits on probabilities. Give at most {_MAX_EVENTS}.")
    layers = _Layers(mdp, chances)
    for chance in chances:
        _require_weight(mdp, chance, layers.last_period)
        if chance.states is None:
            _require_outcomes(mdp, chance)
    return layers.build()


def _measure_name(mdp: MDP, chance: Chance) -> str:
    """Return the MDP's own name for the chance's measure, which the user may have written without its unit."""
    if chance.measure in mdp.measures:
        return chance.measure
    if chance.measure == "availability":
        raise InputError('a chance is that of a measure being above 0. In place of "availability", give "downtime".')
    amounts = measure_row(mdp, chance.measure).amounts
    return next(name for name, known in mdp.measures.items() if known is amounts)


def _require_weight(mdp: MDP, chance: Chance, last_period: int) -> None:
    discount = mdp.objective.factor ** (min(chance.within, last_period) - 1)
    if discount < _LEAST_DISCOUNT and not mdp.average:
        raise InputError(
            f"the limit {quoted(chance.label)} reaches a period that is discounted by {figure(discount, 2)}, which is "
            "too little weight to compute with. Give it fewer periods, or discount less."
        )


def _require_outcomes(mdp: MDP, chance: Chance) -> None:
    """Refuse a measure whose amounts may be expectations, since a mean of 0.1 would count as a certain event.

    A fraction of a failure is always an expectation. So may be any fraction that every outcome of a pair shares,
    unless the model shows elsewhere that it gives the measure by outcome.
    """
    name = _measure_name(mdp, chance)
    outcomes = mdp.outcomes(np.arange(mdp.pair_count))
    amounts = outcomes.measures[name]
    is_fraction = amounts != np.round(amounts)
    is_random = outcomes.probability < 1
    may_be_mean = (is_fraction & is_random).any() and not varies(outcomes.origin, amounts)
    if mdp.averaged or may_be_mean or (name == "failures" and is_fraction.any()):
        raise InputError(
            f"the limit {quoted(chance.label)} needs to know in which outcomes {quoted(name)} is above 0, but this "
            "model's amounts of it cannot be told from an expectation. Give a measure that is 1 in each outcome with "
            "the event and 0 in the others, or name the event by its states."
        )


class _Layers:
    """The layers of an MDP, and the way from their pairs and outcomes to those of that MDP."""

    def __init__(self, mdp: MDP, chances: Sequence[Chance]) -> None:
        self._mdp = mdp
        self._chances = chances
        if mdp.stages is None:
            self.last_period = max(chance.within for chance in chances) + 1
            entries = mdp.kernel.nonzeros
        else:
            self.last_period = len(mdp.stages) - 1
            entries = mdp.kernel.nonzeros // self.last_period
        entries = max(entries, _MIN_ENTRIES_PER_LAYER)
        check_size(entries * self.last_period)

        periods = np.arange(1, self.last_period + 1)
        # These are the events that each period still tracks, as bits.
        self._tracked = np.sum([(periods <= chance.within) << bit for bit, chance in enumerate(chances)], axis=0)
        check_size(entries * sum(2 ** bits.bit_count() for bits in self._tracked[1:].tolist()))
        layers = [(1, 0)]
        for period, tracked in enumerate(self._tracked[1:].tolist(), 2):
            layers += [(period, events) for events in range(tracked + 1) if not events & ~tracked]
        self._period, self._events = np.array(layers).T
        self._keys = self._key(self._period, self._events)

        # Each layer copies the states from `_first` up to `end`. With a horizon, those are the states of its period.
        if mdp.stages is None:
            self._first = np.zeros(len(layers), dtype=int)
            end = np.full(len(layers), mdp.state_count)
        else:
            self._first = mdp.stages[self._period - 1]
            end = mdp.stages[self._period]
        self._offsets = np.append(0, np.cumsum(end - self._first))
        self._state = np.concatenate([*map(np.arange, self._first, end)])
        self._pair = np.concatenate([*map(np.arange, mdp.first_pair[self._first], mdp.first_pair[end])])
        self._first_pair = np.append(0, np.cumsum(mdp.choices[self._state]))
        self._layer_pairs = self._first_pair[self._offsets]
        self._event_states = [None if chance.states is None else chance.select_states(mdp) for chance in chances]

    def _key(self, period: Ints, events: Ints) -> Ints:
        """Return numbers that increase in the order of the layers."""
        return (period << len(self._chances)) | events

    def build(self) -> MDP:
        mdp = self._mdp
        start = np.zeros(len(self._state))
        start[: self._offsets[1]] = mdp.start[: self._offsets[1]]
        stages = None
        if mdp.stages is not None:
            stages = self._offsets[np.searchsorted(self._period, np.arange(1, self.last_period + 2))]
        return replace(
            mdp,
            first_pair=self._first_pair,
            cost=mdp.cost[self._pair],
            kernel=self._kernel(),
            stop_probability=pick(mdp.stop_probability, self._pair),
            duration=constant(1, len(self._pair)),
            measures={name: pick(amounts, self._pair) for name, amounts in mdp.measures.items()},
            states=Labels(self._columns, mdp.states.objects, opening=opening_states(mdp)),
            action=mdp.action_of(self._pair),
            start=start,
            stages=stages,
            undiscounted=mdp.undiscounted and partial(_build_tracked, mdp.undiscounted, self._chances),
            by_outcome=self.outcomes,
            uncertain=None,
        )

    def _kernel(self) -> SparseKernel:
        rows = []
        for first, end in zip(self._layer_pairs[:-1], self._layer_pairs[1:], strict=True):
            clock.stop_if_out_of_time("adding the periods and the events to the states")
            outcomes = self.outcomes(np.arange(first, end), None)
            probability = outcomes.probability / np.bincount(outcomes.origin, outcomes.probability)[outcomes.origin]
            entries = (probability, (outcomes.origin, outcomes.next_state))
            rows.append(sparse.csr_array(entries, shape=(end - first, len(self._state))))
        matrix = sparse.csr_array(sparse.vstack(rows, format="csr"))
        matrix.eliminate_zeros()
        return SparseKernel(matrix)

    def outcomes(self, pairs: Ints, random: np.random.Generator | None) -> Outcomes:
        """Give the model's own outcomes, each leading to the layer that its events select."""
        own_pairs = self._pair[pairs]
        outcomes = self._mdp.outcomes(own_pairs, random)
        layer = (np.searchsorted(self._layer_pairs, pairs, side="right") - 1)[outcomes.origin]
        events = self._events[layer]
        for bit in range(len(self._chances)):
            events = events | (self._happens(bit, own_pairs, outcomes).astype(int) << bit)
        period = self._period[layer]
        next_period = np.minimum(period + 1, self.last_period)
        next_layer = np.searchsorted(self._keys, self._key(next_period, events & self._tracked[next_period - 1]))
        next_layer = np.where(period == self.last_period, layer, next_layer)
        return replace(outcomes, next_state=self._offsets[next_layer] + outcomes.next_state - self._first[next_layer])

    def _happens(self, index: int, own_pairs: Ints, outcomes: Outcomes) -> Bools:
        """Mark the outcomes in which one chance's event happens."""
        states = self._event_states[index]
        if states is None:
            return outcomes.measures[_measure_name(self._mdp, self._chances[index])] > 0
        return states[self._mdp.state_of(own_pairs)][outcomes.origin]

    def _columns(self) -> Columns:
        """Label the states. Whether an event has happened is None once its periods are over."""
        sizes = np.diff(self._offsets)
        period = np.repeat(self._period, sizes)
        events = np.repeat(self._events, sizes)
        columns = {"period": period.tolist()}
        for bit, (name, chance) in enumerate(zip(event_columns(self._chances), self._chances, strict=True)):
            happened = (events >> bit & 1).astype(bool).astype(object)
            happened[period > chance.within] = None
            columns[name] = happened.tolist()
        own = self._mdp.states.rows(self._state.tolist())
        return columns | {name: column for name, column in own.items() if name != "period"}


def _build_tracked(build: Callable[[], MDP], chances: Sequence[Chance]) -> MDP:
    return _Layers(build(), chances).build()
