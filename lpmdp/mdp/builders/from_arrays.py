"""Reading a user's arrays that have a row for each state-action pair. Each error names the entry at fault."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json
from lpmdp.base.words import figure, quoted
from lpmdp.mdp.builders.listing import Listing, OutcomeAmounts, RowLabels
from lpmdp.mdp.builders.uncertain_arrays import (
    UNCERTAINTY_OPTIONS,
    given_uncertainty,
    read_listing,
    require_listed,
    values_at,
)
from lpmdp.mdp.kernel import SparseKernel
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.outcome import Outcomes, StoredOutcomes, store_outcomes
from lpmdp.mdp.pairs import (
    RESERVED_NAMES,
    ROW_SUM_TOLERANCE,
    Definition,
    Pairs,
    first_pairs,
    rows_of_pairs,
    stochastic,
)

# Any other keyword argument is a key of the objective.
_ARRAY_OPTIONS = ("measures", "duration", "states", "actions", "maximize", *UNCERTAINTY_OPTIONS)


def read_pairs(state: ArrayLike, cost: ArrayLike, transitions: ArrayLike | None, options: Json) -> Definition:
    """Validate the arguments of `MDP.from_pairs`. `options` holds its keyword arguments."""
    objective = Objective(**{key: value for key, value in options.items() if key not in _ARRAY_OPTIONS})
    listing = None
    if uncertainty := given_uncertainty(transitions, options):
        listing, matrix = read_listing(None if transitions is None else _read_matrix(transitions), uncertainty)
    else:
        matrix = _read_matrix(transitions)
    pair_count, state_count = matrix.shape
    state = _read_states(state, pair_count, state_count)
    by_next_state = _AmountsByNextState(matrix)
    maximize = options.get("maximize", False)
    cost = _read_cost(by_next_state.read_cost(cost), pair_count, maximize)
    measures = {
        name: _read_measure(name, by_next_state.read_measure(name, amounts), pair_count)
        for name, amounts in (options.get("measures") or {}).items()
    }
    duration = None
    if options.get("duration") is not None:
        duration = _read_vector("duration", by_next_state.read_duration(options["duration"]), pair_count)
        _require(np.isfinite(duration) & (duration >= 0), "duration", "must be 0 or more")
    state_labels = _state_labels(options.get("states"), state_count)
    action_labels, action = _action_labels(options.get("actions"), state)

    # The arrays are copied only if some pairs are barred by an infinite cost, or are not sorted by state.
    kept = None
    if cost.max() == np.inf or np.any(state[1:] < state[:-1]):
        order = np.argsort(state, kind="stable")
        if action is None:
            action = np.empty(pair_count, dtype=int)
            action[order] = np.arange(pair_count) - first_pairs(state, state_count)[state[order]]
        kept = order[cost[order] < np.inf]
        state = state[kept]
        cost = cost[kept]
        matrix = matrix[kept]
        action = action[kept]
        measures = {name: amounts[kept] for name, amounts in measures.items()}
        duration = None if duration is None else duration[kept]

    first_pair = first_pairs(state, state_count)
    choices = np.diff(first_pair)
    if not choices.all():
        name = quoted(state_labels.texts[int(choices.argmin())])
        raise InputError(f"state {name} has no action with a finite cost. Give every state at least one.")
    if action_labels is None:
        action_labels = Labels.numbered("action", int(choices.max() if action is None else action.max() + 1))
    if listing is not None and transitions is None:
        listing.check(kept)
    kernel = stochastic(matrix, *_check_probabilities(matrix, kept))
    sign = -1.0 if maximize else 1.0
    by_outcome = by_next_state.outcomes(kept, cost, sign)
    pairs = Pairs(first_pair, cost, kernel, measures, state_labels, action_labels, action, duration, sign, by_outcome)
    if listing is not None:
        require_listed(listing, matrix, kept)
        uncertain = listing.uncertain_rows(RowLabels.of(pairs), kept, by_next_state.listed(listing, sign))
        pairs = replace(pairs, uncertain=uncertain)
    return Definition(pairs, objective)


class _AmountsByNextState:
    """Reads amounts that may be given as a matrix like that of the transitions, and keeps them by outcome.

    Each `read` method returns an amount for each pair. An amount that is given by pair passes through unchanged.
    """

    def __init__(self, transitions: sparse.csr_array) -> None:
        self._transitions = transitions
        self._cost: Floats | None = None
        self._measures: dict[str, Floats] = {}
        self._duration: Floats | None = None
        self._tables: dict[tuple[str, bool], Floats | sparse.csr_array] = {}

    def read_cost(self, given: ArrayLike) -> ArrayLike:
        expected, self._cost = self._read("cost", given)
        return expected

    def read_measure(self, name: str, given: ArrayLike) -> ArrayLike:
        expected, amounts = self._read(name, given, is_measure=True)
        if amounts is not None:
            self._measures[name] = amounts
        return expected

    def read_duration(self, given: ArrayLike) -> ArrayLike:
        expected, self._duration = self._read("duration", given)
        if self._duration is not None and self._duration.min(initial=0) < 0:
            entry = self._duration.argmin()
            raise InputError(f"duration[{self._moves.row[entry]}, {self._moves.col[entry]}] must be 0 or more.")
        return expected

    def outcomes(self, kept: Ints | None, expected_cost: Floats, sign: float) -> StoredOutcomes | None:
        """Store the outcomes of the `kept` pairs, in that order. `expected_cost` is those pairs' cost to minimise."""
        if self._cost is None and self._duration is None and not self._measures:
            return None
        origin, rows = rows_of_pairs(self._moves.row, self._transitions.shape[0], kept)
        table = Outcomes(
            origin=origin,
            probability=self._moves.data[rows],
            next_state=self._moves.col[rows],
            cost=expected_cost[origin] if self._cost is None else sign * self._cost[rows],
            measures={name: amounts[rows] for name, amounts in self._measures.items()},
            duration=None if self._duration is None else self._duration[rows],
        )
        return store_outcomes(table)

    def listed(self, listing: Listing, sign: float) -> OutcomeAmounts:
        """Return the amounts of the listed transitions, which include those whose plain probability is 0."""
        amounts = {key: values_at(table, listing.row, listing.next_state) for key, table in self._tables.items()}
        cost = amounts.get(("cost", False))
        measures = {name: by_entry for (name, is_measure), by_entry in amounts.items() if is_measure}
        return OutcomeAmounts(None if cost is None else sign * cost, measures, amounts.get(("duration", False)))

    @cached_property
    def _moves(self) -> sparse.coo_array:
        """The transitions that can happen. An amount on any other is never read."""
        moves = self._transitions.tocoo(copy=True)
        moves.eliminate_zeros()
        return moves

    def _read(self, name: str, given: Any, is_measure: bool = False) -> tuple[ArrayLike, Floats | None]:
        """Return each pair's expected amount, and each transition's amount if they were given by next state."""
        table = sparse.csr_array(given, dtype=float) if sparse.issparse(given) else read_numbers(name, given)
        if table.ndim != 2:
            return table, None
        pair_count, state_count = self._transitions.shape
        if table.shape != (pair_count, state_count):
            raise InputError(
                f"{name} has shape {table.shape}. Give one entry for each of the {pair_count} pairs, or a row for each "
                f"with a column for each of the {state_count} next states."
            )
        moves = self._moves
        self._tables[name, is_measure] = table
        amounts = values_at(table, moves.row, moves.col)
        return np.bincount(moves.row, moves.data * amounts, pair_count), amounts


def read_numbers(name: str, given: ArrayLike) -> Floats:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers ({error}).") from None


def _read_vector(name: str, given: ArrayLike, pair_count: int) -> Floats:
    vector = read_numbers(name, given)
    if vector.shape != (pair_count,):
        raise InputError(f"{name} has shape {vector.shape}. Give one entry for each of the {pair_count} pairs.")
    return np.ascontiguousarray(vector)


def _read_cost(given: ArrayLike, pair_count: int, maximize: bool) -> Floats:
    """Return the cost to minimise for each pair, which is the negated reward if `maximize` is true."""
    cost = _read_vector("cost", given, pair_count)
    if maximize:
        cost = -cost
    if not cost.min() > -np.inf:
        _require(cost > -np.inf, "cost", "must be a number. To bar an action, give it an infinite cost")
    return cost


def _require(holds: Bools, name: str, rule: str) -> None:
    if not holds.all():
        raise InputError(f"{name}[{holds.argmin()}] {rule}.")


def _read_matrix(transitions: sparse.sparray) -> sparse.csr_array:
    given = transitions if sparse.issparse(transitions) else read_numbers("transitions", transitions)
    if given.ndim != 2 or 0 in given.shape:
        raise InputError(f"transitions has shape {given.shape}. Give a row for each pair and a column for each state.")
    return sparse.csr_array(given, dtype=float)


def _read_states(given: ArrayLike, pair_count: int, state_count: int) -> Ints:
    state = np.asarray(given)
    if state.shape != (pair_count,) or state.dtype.kind not in "iu":
        raise InputError(f"state must hold one whole number for each of the {pair_count} rows of transitions.")
    if state.min() < 0 or state.max() >= state_count:
        _require((state >= 0) & (state < state_count), "state", f"must be from 0 to {state_count - 1}")
    return state.astype(np.intp, copy=False)


def _read_measure(name: str, given: ArrayLike, pair_count: int) -> Floats:
    if name in RESERVED_NAMES:
        raise InputError(f"{quoted(name)} is the name of a figure that lpmdp derives. Rename the measure.")
    amounts = _read_vector(name, given, pair_count)
    _require(np.isfinite(amounts), name, "must be a finite number")
    return amounts


def _state_labels(states: Sequence[object] | None, state_count: int) -> Labels:
    if states is None:
        return Labels.numbered("state", state_count)
    names = [str(name) for name in states]
    if not len(names) == len(set(names)) == state_count:
        raise InputError(f"states must hold {state_count} different names, one for each column of transitions.")
    return Labels({"state": names})


def _action_labels(actions: Sequence[object] | None, state: Ints) -> tuple[Labels | None, Ints | None]:
    """Return the distinct action names and each pair's index among them, or two Nones if no names were given."""
    if actions is None:
        return None, None
    codes: dict[str, int] = {}
    action = np.array([codes.setdefault(str(name), len(codes)) for name in actions])
    if len(action) != len(state) or len(np.unique(state * len(codes) + action)) != len(state):
        raise InputError(f"actions must name each of the {len(state)} pairs, and no action twice in one state.")
    return Labels({"action": list(codes)}), action


def _check_probabilities(matrix: sparse.csr_array, kept: Ints | None) -> tuple[Floats, float]:
    """Check that each row is a probability distribution, and return the rows' sums and the least entry.

    `kept` maps the matrix's rows back to the user's, for error messages.
    """

    def row(position: int | np.integer) -> int:
        return int(position if kept is None else kept[position])

    least = float(matrix.data.min(initial=1))
    if not least >= 0:
        entry = int(np.argmin(matrix.data >= 0))
        where = row(np.searchsorted(matrix.indptr, entry, side="right") - 1)
        raise InputError(f"transitions, row {where}: {matrix.data[entry]} is not a probability from 0 to 1.")
    sums = SparseKernel(matrix).expect(np.ones(matrix.shape[1]))
    if max(sums.max() - 1, 1 - sums.min()) > ROW_SUM_TOLERANCE:
        worst = np.abs(sums - 1).argmax()
        raise InputError(f"transitions, row {row(worst)}: the probabilities add up to {figure(sums[worst])}, not 1.")
    return sums, least
