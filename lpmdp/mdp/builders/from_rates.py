"""Reading a continuous-time MDP from the rates of its events (Puterman, 1994, section 11.5).

An action is held until the next event. If the events' rates add up to q, that takes an exponential time with mean 1/q,
and each event comes first with a probability in proportion to its rate. At the discount rate r, a pair has

    the discounted duration  1 / (q + r),
    the discount factor      q / (q + r),
    the cost                 (cost per time unit + sum over the events of rate × cost) / (q + r).

Measures follow the same formula as the cost. With r = 0 these are the figures of the long-run average.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json
from lpmdp.base.words import quoted
from lpmdp.mdp.builders.from_function import (
    STANDARD_MEASURES,
    Actions,
    Explorer,
    Outcome,
    PairFault,
    check_objective,
    explore_with,
    intended_name,
)
from lpmdp.mdp.kernel import size_limit
from lpmdp.mdp.object_words import name_arguments
from lpmdp.mdp.outcome import Outcomes, follow_rows
from lpmdp.mdp.pairs import RESERVED_NAMES, Definition, Pairs

# These arguments of `Outcome` mean nothing for an event, and would otherwise be read as measures.
_REFUSED_NAMES = {
    "reward": "Give a reward as a negative cost.",
    "duration": "The rates decide how long a state lasts, so delete it.",
    "probability": "Multiply the event's rate by it instead.",
}
# A simulation pays a step's running spend in this many instalments, spread evenly over the step.
_INSTALMENTS = 32
_EVERY_PAIR = slice(None)


class Event:
    """Something that happens at a constant rate while an action is held, for `MDP.from_rates`.

    Parameters
    ----------
    next_state : hashable
    rate : float
        The mean number of such events per time unit. An event with the rate 0 is ignored.
    cost : float
        This is paid when the event happens.
    **measures : float
        Amounts that limits may bound, such as ``failures``. They too count when the event happens.

    Examples
    --------
    >>> lpmdp.Event("failed", 0.2, cost=50, failures=1)
    Event('failed', 0.2, cost=50, failures=1)
    """

    __slots__ = ("cost", "measures", "next_state", "rate")

    def __init__(self, next_state: Hashable, rate: float, cost: float = 0, **measures: float) -> None:
        self.next_state = next_state
        self.rate = rate
        self.cost = cost
        self.measures = measures

    def __repr__(self) -> str:
        given = {"cost": self.cost, **self.measures} if self.cost else self.measures
        keys = "".join(f", {name}={value!r}" for name, value in given.items())
        return f"Event({self.next_state!r}, {self.rate!r}{keys})"


EventFunction = Callable[[Any, Any], Iterable[Event] | Event | None]
CostRate = Callable[[Any, Any], float | Mapping[str, float]]


@dataclass(frozen=True, eq=False)
class Rates:
    """A continuous-time model before any discount."""

    jumps: Pairs
    """The embedded chain, with the amounts that are paid at each event."""
    total_rate: Floats
    """The sum of the rates of each pair's events."""
    running: Mapping[str, Floats]
    """Each pair's amounts per time unit, for the cost and for every measure."""

    def discounted(self, rate: float) -> Pairs:
        """Return the pairs, with their amounts and durations discounted at this rate, which may be 0."""
        duration = 1 / (self.total_rate + rate)
        amounts = {name: duration * self.mean_rate(name) for name in self.running}
        return replace(
            self.jumps,
            cost=amounts.pop("cost"),
            measures=amounts,
            duration=duration,
            by_outcome=partial(self._outcomes, rate),
        )

    def mean_rate(self, name: str, pairs: Ints | slice = _EVERY_PAIR) -> Floats:
        """Return each pair's expected amount per time unit, with what its events add."""
        at_event = self.jumps.cost if name == "cost" else self.jumps.measures[name]
        return self.running[name][pairs] + self.total_rate[pairs] * at_event[pairs]

    def _outcomes(self, rate: float, pairs: Ints, random: np.random.Generator | None) -> Outcomes:
        """List the events with their expected discounted amounts or, with `random`, draw an event and its time."""
        if self.jumps.by_outcome is None:
            origin, probability, next_state = follow_rows(self.jumps.kernel, pairs, random)
            table = Outcomes(origin, probability, next_state, self.jumps.cost[pairs[origin]])
        else:
            table = self.jumps.by_outcome(pairs, random)
        rows = pairs[table.origin]
        at_event = {name: table.measures.get(name, amounts[rows]) for name, amounts in self.jumps.measures.items()}
        at_event["cost"] = table.cost
        total_rate = self.total_rate[rows]
        if random is None:
            discounted_time = 1 / (total_rate + rate)
            discount = total_rate * discounted_time
        else:
            time = random.exponential(1 / total_rate)
            discounted_time = -np.expm1(-rate * time) / rate if rate else time
            discount = np.exp(-rate * time)
            # Counts are spread evenly over a step, which is unbiased for their expectation given its length.
            counts = {name: time * self.mean_rate(name, rows) for name in self.jumps.measures}
            spending = None
            if "spend" in at_event:
                spending = [(time, at_event["spend"]), *_instalments(self.running["spend"][rows], time, random)]
            table = replace(table, duration=time, counts=counts, spending=spending)
        amounts = {name: discounted_time * self.running[name][rows] + discount * at_event[name] for name in at_event}
        return replace(table, cost=amounts.pop("cost"), measures=amounts)


def _instalments(spend_rate: Floats, time: Floats, random: np.random.Generator) -> list[tuple[Floats, Floats]]:
    """Split a running spend into evenly spaced payments. A random shift keeps each period's mean spend unbiased."""
    if not spend_rate.any():
        return []
    gap = time / _INSTALMENTS
    amount = spend_rate * gap
    shift = random.random(len(time))
    return [((number + shift) * gap, amount) for number in range(_INSTALMENTS)]


class _RateExplorer(Explorer):
    """A search of the embedded chain, which also notes each pair's total rate and its amounts per time unit."""

    def __init__(self, actions: Actions, events: EventFunction, cost_rate: CostRate | None, may_end: bool) -> None:
        super().__init__(actions, self._list_jumps, may_end)
        self.state_name, self.action_name = name_arguments(events)
        self._events = events
        self._cost_rate = cost_rate
        self._most_events = int(min(size_limit(), 2**62))
        self.total_rates: dict[int, float] = {}
        self.running: dict[str, dict[int, float]] = {"cost": {}}
        """For the cost and each measure, the amount per time unit of each pair that gives one."""

    def _list_jumps(self, state: Hashable, action: Hashable) -> Iterator[Outcome]:
        pair = len(self.action) - 1
        events = self._read_events(state, action)
        for name, amount in self._read_cost_rate(state, action).items():
            self.running.setdefault(name, {})[pair] = amount
        total = self.total_rates[pair] = math.fsum(event.rate for event in events)
        if not events:
            yield Outcome(state)
        for event in events:
            yield Outcome(event.next_state, event.rate / total, cost=event.cost, **event.measures)

    def _read_events(self, state: Hashable, action: Hashable) -> list[Event]:
        """Return the events that have a rate above 0."""
        try:
            given = self._events(state, action)
            events = [given] if isinstance(given, Event) else list(islice(given or (), self._most_events + 1))
        except Exception as error:
            raise PairFault(f"its events raised {error!r}.") from error
        for event in events:
            if not isinstance(event, Event):
                raise PairFault(f"{event!r} is not an lpmdp.Event.")
            if not (_is_finite(event.rate) and event.rate >= 0):
                raise PairFault(f"the rate of {event!r} must be a finite number of 0 or more.")
            _check_names(event.measures)
        return [event for event in events if event.rate > 0]

    def _read_cost_rate(self, state: Hashable, action: Hashable) -> Mapping[str, float]:
        if self._cost_rate is None:
            return {}
        try:
            given = self._cost_rate(state, action)
        except Exception as error:
            raise PairFault(f"its cost_rate raised {error!r}.") from error
        amounts = given if isinstance(given, Mapping) else {"cost": given}
        _check_names(amounts)
        for name, amount in amounts.items():
            if not _is_finite(amount):
                raise PairFault(f"its {name} per time unit is {amount!r}, which is not a finite number.")
        return amounts


def _is_finite(number: Any) -> bool:
    try:
        return math.isfinite(number)
    except (TypeError, OverflowError):
        return False


def _check_names(amounts: Mapping[str, float]) -> None:
    for name in amounts:
        if not isinstance(name, str):
            raise PairFault(f"the name of the measure {name!r} must be text.")
        if name in _REFUSED_NAMES:
            raise PairFault(f"a model by rates has no {name}. {_REFUSED_NAMES[name]}")
        if name in RESERVED_NAMES:
            raise PairFault(f"{quoted(name)} is the name of a figure that lpmdp derives. Rename the measure.")


def explore_rates(
    start: object,
    actions: Actions,
    events: EventFunction,
    cost_rate: CostRate | None,
    states: Iterable[Hashable] | None,
    progress: bool | None,
    keys: Json,
) -> tuple[Rates, Definition]:
    """Read the arguments of `MDP.from_rates`. The definition's pairs are those of the embedded chain."""
    if "by_period" in keys or keys.get("horizon") is not None:
        raise InputError("horizon and by_period count periods, and a model by rates has none. Delete them.")
    if not callable(events) or not (cost_rate is None or callable(cost_rate)):
        raise InputError("events and cost_rate must be functions of the state and the action.")
    explorer = _RateExplorer(actions, events, cost_rate, may_end=check_objective(keys).total)
    definition = explore_with(explorer, start, states, progress, keys)
    jumps = definition.pairs
    pair_count = len(jumps.cost)
    total_rate = _by_pair(explorer.total_rates, pair_count)
    # A pair with no events gets one that costs nothing and leads back to its state. Any rate gives the same figures,
    # as in uniformisation, and a typical one keeps the model well scaled.
    is_still = total_rate == 0
    total_rate[is_still] = 1.0 if is_still.all() else np.median(total_rate[~is_still])
    names = dict.fromkeys([*explorer.running, *jumps.measures])
    running = {name: _by_pair(explorer.running.get(name, {}), pair_count) for name in names}
    measures = {name: jumps.measures.get(name, np.zeros(pair_count)) for name in names if name != "cost"}
    rates = Rates(replace(jumps, measures=measures), total_rate, running)
    return rates, replace(definition, warnings=tuple(_warn_of_misspellings(rates)))


def _by_pair(amounts: Mapping[int, float], pair_count: int) -> Floats:
    vector = np.zeros(pair_count)
    vector[list(amounts)] = list(amounts.values())
    return vector


def _warn_of_misspellings(rates: Rates) -> Iterator[str]:
    """Warn of each measure whose name looks like a misspelling of the cost or of a measure that lpmdp knows."""
    names = list(rates.jumps.measures)
    for name in names:
        meant = None if name in STANDARD_MEASURES else intended_name(name, ["cost", *STANDARD_MEASURES])
        if meant:
            yield (
                f"{quoted(name)} was read as a measure of its own, and does not count as {quoted(meant)}. "
                f"If you meant that, write {meant} in its place."
            )
    if names and not rates.mean_rate("cost").any():
        yield "No event or cost_rate has a cost, so every policy costs 0. To minimise an amount, name it cost."
