"""A copy of an MDP with other costs, which shares its transitions and everything else with the original.

A pair's cost is held in up to six places, which must agree: the MDP's own array, the long-run twin, the amounts by
outcome, the uncertain rows, the function that rebuilds it under another objective and, in a last period, a sum with the
terminal value.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lpmdp.base.arrays import Bools, Floats, Ints, max_abs
from lpmdp.base.errors import InputError
from lpmdp.mdp.horizon import opening_states
from lpmdp.mdp.intervals import UncertainRows
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.outcome import Outcomes, OutcomeSource
from lpmdp.mdp.own_objects import OwnObjects, takes_period
from lpmdp.mdp.pairs import by_state

if TYPE_CHECKING:
    from lpmdp.mdp.model import MDP

NewCosts = Callable[..., float | None] | Mapping[tuple[Hashable, ...], float] | ArrayLike

# The outcomes of this many pairs are listed at a time, so that a structured kernel is never expanded in full.
_PAIRS_AT_A_TIME = 20_000
# Taking a terminal cost out of an outcome's cost can leave this share of it behind, through rounding.
_ROUNDING = 1e-12
_LOST_SPREAD = (
    "Some costs that varied by outcome were changed, and each is now one fixed amount. A simulation therefore leaves "
    "out their spread. To keep it, build the model again with the new costs."
)


def with_costs(mdp: "MDP", cost: NewCosts) -> "MDP":
    """Return a copy of the MDP in which some pairs have new costs. `MDP.changed` describes `cost`."""
    amounts, is_changed = _read_costs(mdp, cost)
    return _apply_changes(mdp, mdp.sign * amounts, is_changed)


def _apply_changes(mdp: "MDP", amounts: Floats, is_changed: Bools) -> "MDP":
    """Give the marked pairs these `amounts`, which are in the MDP's own sign and leave out any terminal cost."""
    terminal = _terminal_cost_by_state(mdp)
    ending = _ending_discounts(mdp)
    paid = amounts + ending * mdp.kernel.expect(terminal) if terminal.any() else amounts
    total = np.where(is_changed, paid, mdp.cost)
    if not np.isfinite(total.sum()):
        raise InputError("a new cost is too large to compute with. Look for a slip in its size.")

    by_outcome = None
    doubts = mdp.doubts
    if mdp.by_outcome is not None:
        by_outcome = partial(_changed_outcomes, mdp.by_outcome, is_changed, amounts, ending, terminal)
        if _LOST_SPREAD not in doubts and _varied_by_outcome(mdp, np.flatnonzero(is_changed), ending, terminal):
            doubts = (*doubts, _LOST_SPREAD)
    twin = None if mdp.undiscounted is None else partial(_itself, _changed_twin(mdp, total, is_changed))
    rebuild = None
    if mdp.with_objective is not None:
        rebuild = partial(_under_objective, mdp.with_objective, amounts, is_changed, _period_count(mdp))
    return replace(
        mdp,
        cost=total,
        by_outcome=by_outcome,
        undiscounted=twin,
        doubts=doubts,
        with_objective=rebuild,
        uncertain=_changed_rows(mdp, is_changed, ending, terminal),
    )


def _changed_rows(mdp: "MDP", is_changed: Bools, ending: Floats, terminal: Floats) -> UncertainRows | None:
    """Return the uncertain rows in which a changed pair's cost varies by outcome only through the terminal cost."""
    rows = mdp.uncertain
    if rows is None or rows.cost_deviation is None:
        return rows
    pair = rows.pair_of_entry
    expected_terminal = mdp.kernel.expect(terminal)
    deviation = ending[pair] * (terminal[rows.next_state] - expected_terminal[pair])
    return replace(rows, cost_deviation=np.where(is_changed[pair], deviation, rows.cost_deviation))


def _period_count(mdp: "MDP") -> int:
    return mdp.objective.horizon or 1


def _under_objective(
    build: Callable[[Objective], "MDP"], amounts: Floats, is_changed: Bools, periods: int, objective: Objective
) -> "MDP":
    """Build the original under another objective, and make the same changes to it."""
    mdp = build(objective)
    if _period_count(mdp) != periods:
        amounts_by_period = np.where(is_changed, amounts, 0.0).reshape(periods, -1)
        changed_by_period = is_changed.reshape(periods, -1)
        if np.any(amounts_by_period != amounts_by_period[0]) or np.any(changed_by_period != changed_by_period[0]):
            raise InputError(
                f"this model's costs were changed by period, for a horizon of {periods}. Build it with the other "
                "horizon first, and then change its costs."
            )
        amounts = np.tile(amounts_by_period[0], _period_count(mdp))
        is_changed = np.tile(changed_by_period[0], _period_count(mdp))
    return _apply_changes(mdp, amounts, is_changed)


def _read_costs(mdp: "MDP", cost: NewCosts) -> tuple[Floats, Bools]:
    """Return an amount for each pair, in the user's sign, and a mask of the pairs that are to change."""
    if callable(cost):
        given = _costs_from_function(mdp, cost)
    elif isinstance(cost, Mapping):
        given = _costs_from_mapping(mdp, cost)
    else:
        # An array has to give every pair's cost, so an entry that repeats the old one is no change.
        amounts = _costs_from_array(mdp, cost)
        return amounts, mdp.sign * amounts != mdp.cost
    amounts = np.zeros(mdp.pair_count)
    is_given = np.zeros(mdp.pair_count, dtype=bool)
    for pair, amount in given.items():
        if not isinstance(amount, Real) or not np.isfinite(float(amount)):
            raise _not_a_cost(mdp, pair, amount)
        amounts[pair] = amount
        is_given[pair] = True
    return amounts, is_given


def _not_a_cost(mdp: "MDP", pair: int, amount: object) -> InputError:
    place = OwnObjects(mdp).describe_pair(pair)
    return InputError(f"{place}: its new cost is {amount!r}. Give a finite number. To bar an action, use Forbid.")


def _costs_from_function(mdp: "MDP", function: Callable[..., float | None]) -> dict[int, Any]:
    own = OwnObjects(mdp)
    with_period = own.has_periods and takes_period(function, 2)
    given = {}
    for state in range(mdp.state_count):
        period = (own.periods[state],) if with_period else ()
        for pair in own.pairs_of(state):
            try:
                amount = function(own.states[state], own.actions[pair], *period)
            except Exception as error:
                raise InputError(f"{own.describe_pair(pair)}: its new cost raised {error!r}.") from error
            if amount is not None:
                given[pair] = amount
    return given


def _costs_from_mapping(mdp: "MDP", costs: Mapping[Any, float]) -> dict[int, Any]:
    own = OwnObjects(mdp)
    given = {}
    for key, amount in costs.items():
        if not isinstance(key, tuple) or len(key) != 2:
            raise InputError(f"the new costs have the key {key!r}. Each key must be a pair (state, action).")
        states = own.find_states(key[0])
        # With a horizon, a state may offer the action in only some of its periods.
        pairs = [pair for state in states for pair in own.matching_pairs(state, key[1])]
        if not pairs:
            raise own.no_such_action(states[0], key[1])
        given.update(dict.fromkeys(pairs, amount))
    return given


def _costs_from_array(mdp: "MDP", cost: ArrayLike) -> Floats:
    try:
        amounts = np.array(cost, dtype=float)
    except (TypeError, ValueError):
        raise InputError("the new costs must be a function, a mapping or an array of numbers.") from None
    if mdp.stages is not None and np.any(_terminal_cost_by_state(mdp)):
        raise InputError(
            "the last period's costs include the terminal values, so an array could count those twice. "
            "Give the new costs as a function or a mapping."
        )
    if amounts.shape == (mdp.state_count, mdp.width) and _has_actions_in_order(mdp):
        amounts = amounts.ravel()
    if amounts.shape != (mdp.pair_count,):
        raise InputError(
            f"the new costs have the shape {amounts.shape}. Give one for each of the {mdp.pair_count:,} pairs, in the "
            "order of mdp.cost, or give a function of the state and the action."
        )
    is_finite = np.isfinite(amounts)
    if not is_finite.all():
        pair = int(is_finite.argmin())
        raise _not_a_cost(mdp, pair, float(amounts[pair]))
    return amounts


def _has_actions_in_order(mdp: "MDP") -> bool:
    """Whether every state lists the same actions in the same order, so that a column stands for one action."""
    actions = mdp.action_of(np.arange(mdp.pair_count)).reshape(mdp.state_count, -1)
    return bool(np.all(actions == actions[0]))


def _terminal_cost_by_state(mdp: "MDP") -> Floats:
    """Return what ending the horizon costs in each state. It is 0 if there is no horizon."""
    if mdp.stages is None:
        return np.zeros(mdp.state_count)
    periods = len(mdp.stages) - 1
    given = mdp.objective.terminal_value
    if isinstance(given, str) or periods != mdp.objective.horizon or mdp.blocks is not None:
        raise InputError(
            "this MDP's periods were laid out by its kind of problem, so its costs cannot be changed in a copy. "
            "Change the problem's own keys."
        )
    if not given:
        return np.zeros(mdp.state_count)
    labels = Labels({"state": opening_states(mdp)})
    values = np.array(given) if isinstance(given, list) else by_state(given, labels, "terminal_value")
    return mdp.sign * np.tile(values, periods)


def _ending_discounts(mdp: "MDP") -> Floats:
    """Return the factor with which each pair pays its next state's terminal cost: 0 except in the last period."""
    discounts = np.zeros(mdp.pair_count)
    if mdp.stages is not None and mdp.objective.terminal_value:
        discounts[mdp.first_pair[mdp.stages[-2]] :] = mdp.objective.factor
    return discounts


def _changed_outcomes(
    source: OutcomeSource,
    is_changed: Bools,
    amounts: Floats,
    ending: Floats,
    terminal: Floats,
    pairs: Ints,
    random: np.random.Generator | None,
) -> Outcomes:
    """Give the outcomes of `source`, in which each changed pair pays its new amount and any terminal cost."""
    outcomes = source(pairs, random)
    pair = pairs[outcomes.origin]
    new_cost = amounts[pair] + ending[pair] * terminal[outcomes.next_state]
    return replace(outcomes, cost=np.where(is_changed[pair], new_cost, outcomes.cost))


def _varied_by_outcome(mdp: "MDP", pairs: Ints, ending: Floats, terminal: Floats) -> bool:
    """Whether the old cost of any of these pairs, apart from the terminal cost, depended on the outcome."""
    for first in range(0, len(pairs), _PAIRS_AT_A_TIME):
        some_pairs = pairs[first : first + _PAIRS_AT_A_TIME]
        outcomes = mdp.outcomes(some_pairs)
        terminal_part = ending[some_pairs[outcomes.origin]] * terminal[outcomes.next_state]
        differs = np.abs(np.diff(outcomes.cost - terminal_part)) > _ROUNDING * max_abs(terminal_part)
        if np.any(differs & (np.diff(outcomes.origin) == 0)):
            return True
    return False


def _changed_twin(mdp: "MDP", total: Floats, is_changed: Bools) -> "MDP":
    """Return the undiscounted twin with the same new costs, or refuse if its costs are not those of the MDP."""
    assert mdp.undiscounted is not None
    twin = mdp.undiscounted()
    if twin.pair_count != mdp.pair_count or not np.array_equal(twin.cost[is_changed], mdp.cost[is_changed]):
        raise InputError(
            "this model's costs are paid over time and are already discounted, so a new cost would leave its long-run "
            "figures unknown. Build the model again with the new costs."
        )
    cost = np.where(is_changed, total, twin.cost)
    by_outcome = None
    no_ending = np.zeros(twin.pair_count)
    no_terminal = np.zeros(twin.state_count)
    if twin.by_outcome is not None:
        by_outcome = partial(_changed_outcomes, twin.by_outcome, is_changed, cost, no_ending, no_terminal)
    uncertain = _changed_rows(twin, is_changed, no_ending, no_terminal)
    return replace(twin, cost=cost, by_outcome=by_outcome, uncertain=uncertain)


def _itself(mdp: "MDP") -> "MDP":
    return mdp
