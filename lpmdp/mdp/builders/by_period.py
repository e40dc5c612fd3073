"""Reading functions or arrays that change with the period, into the stacked pairs of `lpmdp.mdp.periods`."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json
from lpmdp.base.words import counted
from lpmdp.mdp.builders.from_arrays import read_numbers
from lpmdp.mdp.builders.from_function import Actions, Explorer, OutcomeFunction, check_objective, explore_with
from lpmdp.mdp.builders.from_peers import read_arrays
from lpmdp.mdp.builders.uncertain_arrays import given_uncertainty
from lpmdp.mdp.kernel import SparseKernel, check_size
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.outcome import Outcomes, follow_rows, keep_pairs, store_outcomes
from lpmdp.mdp.pairs import Definition, Pairs, first_pairs
from lpmdp.mdp.periods import NO_DURATIONS, count_periods


class _PeriodExplorer(Explorer):
    """A search that visits each state once for every period."""

    def __init__(self, actions: Actions, outcomes: OutcomeFunction, periods: int) -> None:
        super().__init__(actions, outcomes)
        self._periods = periods

    def visit(self, state: Hashable, *period: int) -> None:
        for number in range(1, self._periods + 1):
            super().visit(state, number)
            if self.duration:
                raise InputError(NO_DURATIONS)


def explore_periods(
    start: object,
    actions: Actions,
    outcomes: OutcomeFunction,
    states: Iterable[Hashable] | None,
    progress: bool | None,
    keys: Json,
) -> Definition:
    """Read the arguments of `MDP.from_function`, whose functions take the period as their last argument."""
    periods = count_periods(check_objective(keys))
    check_size(periods)
    definition = explore_with(_PeriodExplorer(actions, outcomes, periods), start, states, progress, keys)
    return replace(definition, pairs=_sort_by_period(definition.pairs, periods))


def _sort_by_period(pairs: Pairs, periods: int) -> Pairs:
    """Sort the pairs by period and then by state. The search found them by state and then by period."""
    assert pairs.action is not None
    choices = np.diff(pairs.first_pair)
    state, period = np.divmod(np.arange(len(choices)), periods)
    place = np.repeat(period * (len(choices) // periods) + state, choices)
    order = np.argsort(place, kind="stable")
    return replace(
        pairs,
        first_pair=first_pairs(place, len(choices)),
        cost=pairs.cost[order],
        kernel=pairs.kernel.take(order),
        measures={name: amounts[order] for name, amounts in pairs.measures.items()},
        action=pairs.action[order],
        by_outcome=keep_pairs(pairs.by_outcome, order),
    )


def read_period_arrays(cost: Any, transitions: Any, axes: str | None, options: Json) -> Definition:
    """Read the arguments of `MDP.from_arrays`, whose arrays have a leading axis of periods."""
    if options.get("duration") is not None:
        raise InputError(NO_DURATIONS)
    if given_uncertainty(transitions, options):
        raise InputError(
            "low, high and counts hold for every period alike, so they cannot go with by_period. Leave by_period out, "
            "and give costs that change by period with mdp.changed(cost=...)."
        )
    keys = {key: value for key, value in options.items() if key in Objective.model_fields}
    periods = count_periods(Objective(**keys))
    costs = _split_periods("cost", cost, periods)
    # Transitions have three axes of their own, so it is plain when they have none for the periods.
    is_constant = _count_axes(transitions) == 3
    moves = [transitions] * periods if is_constant else _split_periods("transitions", transitions, periods)
    measures = {name: _split_periods(name, table, periods) for name, table in (options.get("measures") or {}).items()}
    parts: list[Definition] = []
    for period in range(periods):
        clock.stop_if_out_of_time("reading the periods of the horizon")
        own_options = options | {"measures": {name: tables[period] for name, tables in measures.items()}}
        try:
            parts.append(read_arrays(costs[period], moves[period], axes, own_options))
        except InputError as error:
            raise InputError(f"period {period + 1}: {error}") from None
        if len(parts[-1].pairs.first_pair) != len(parts[0].pairs.first_pair):
            raise InputError(f"period {period + 1} has another number of states than period 1. Give each the same.")
    warnings = tuple(dict.fromkeys(warning for part in parts for warning in part.warnings))
    return Definition(_stack([part.pairs for part in parts]), parts[0].objective, warnings)


def _count_axes(table: Any) -> int:
    """Count the axes of an array, or of nested lists that may end in sparse matrices."""
    if isinstance(table, list | tuple) and table:
        return 1 + _count_axes(table[0])
    return int(np.ndim(table))


def _split_periods(name: str, table: Any, periods: int) -> Any:
    """Return a table that can be indexed by period, after checking the length of its leading axis."""
    if not isinstance(table, list | tuple):
        table = read_numbers(name, table)
    length = len(table) if _count_axes(table) else 0
    if length != periods:
        raise InputError(
            f"{name} has {counted(length, 'period')} along its first axis, and horizon is {periods}. "
            "With by_period, give it one table for each period."
        )
    return table


def _stack(parts: Sequence[Pairs]) -> Pairs:
    """Join the pairs of the periods, in order."""
    check_size(sum(part.kernel.nonzeros for part in parts))
    choices = np.concatenate([np.diff(part.first_pair) for part in parts])
    actions: Labels = max((part.actions for part in parts), key=lambda labels: len(labels.texts))
    return replace(
        parts[0],
        first_pair=np.append(0, np.cumsum(choices)),
        cost=np.concatenate([part.cost for part in parts]),
        kernel=SparseKernel(sparse.vstack([part.kernel.matrix() for part in parts], format="csr")),
        measures={name: np.concatenate([part.measures[name] for part in parts]) for name in parts[0].measures},
        actions=actions,
        action=np.concatenate([_number_actions(part) for part in parts]),
        by_outcome=store_outcomes(_stack_outcomes(parts)) if any(part.by_outcome for part in parts) else None,
    )


def _number_actions(pairs: Pairs) -> np.ndarray:
    """Return each pair's action, which by default is its place among its state's pairs."""
    if pairs.action is not None:
        return pairs.action
    return np.arange(len(pairs.cost)) - np.repeat(pairs.first_pair[:-1], np.diff(pairs.first_pair))


def _stack_outcomes(parts: Sequence[Pairs]) -> Outcomes:
    """List every outcome of every period, with all of its amounts."""
    tables = []
    first_pair = 0
    for part in parts:
        every_pair = np.arange(len(part.cost))
        if part.by_outcome is None:
            origin, probability, next_state = follow_rows(part.kernel, every_pair, None)
            table = Outcomes(origin, probability, next_state, part.cost[origin])
        else:
            table = part.by_outcome(every_pair, None)
        measures = {name: table.measures.get(name, amounts[table.origin]) for name, amounts in part.measures.items()}
        tables.append(replace(table, origin=table.origin + first_pair, measures=measures))
        first_pair += len(every_pair)
    return Outcomes(
        origin=np.concatenate([table.origin for table in tables]),
        probability=np.concatenate([table.probability for table in tables]),
        next_state=np.concatenate([table.next_state for table in tables]),
        cost=np.concatenate([table.cost for table in tables]),
        measures={name: np.concatenate([table.measures[name] for table in tables]) for name in parts[0].measures},
    )
