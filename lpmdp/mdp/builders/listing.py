"""Checking a user's list of transitions with intervals or counts, whether it came from a table or from arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.words import figure
from lpmdp.mdp.intervals import StatedRows, UncertainRows
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.outcome import varies
from lpmdp.mdp.pairs import ROW_SUM_TOLERANCE, Pairs, rows_of_pairs

# A sum that misses 1 by exactly the tolerance, as typed, must not be refused because of rounding.
_TOLERANCE = ROW_SUM_TOLERANCE * (1 + 1e-9)
# A count that was computed as a share times a total may miss a whole number by this much.
_WHOLE_NUMBER_TOLERANCE = 1e-6
# Beyond this, a float cannot tell one whole number from the next.
_MAX_COUNT = 2.0**53
_ROBUST = "or solve for the worst case with --robust (robust=True in Python)"


@dataclass(frozen=True)
class OutcomeAmounts:
    """The amounts that the user gave for each listed transition. The cost is in the sign that is minimised."""

    cost: Floats | None = None
    measures: Mapping[str, Floats] = field(default_factory=dict)
    duration: Floats | None = None


@dataclass(frozen=True)
class RowLabels:
    """The state of each row of a transition matrix, and its action if it has one."""

    states: Labels
    state: Ints
    actions: Labels | None = None
    action: Ints | None = None

    @classmethod
    def of(cls, pairs: Pairs) -> "RowLabels":
        state = np.repeat(np.arange(len(pairs.first_pair) - 1), np.diff(pairs.first_pair))
        action = np.arange(len(state)) - pairs.first_pair[state] if pairs.action is None else pairs.action
        return cls(pairs.states, state, pairs.actions, action)


@dataclass(frozen=True, eq=False)
class Listing:
    """The listed transitions in the user's order, with either `low` and `high`, or `counts`."""

    row: Ints
    """The row of the transition matrix that each entry belongs to."""
    row_count: int
    next_state: Ints
    place: Callable[[int, int | None], str]
    """Given a row, and one of its entries or None, this says where that is in the user's input."""
    low: Floats | None = None
    high: Floats | None = None
    counts: Floats | None = None
    given: Floats | None = None
    """The plain probabilities, if the user gave them too."""

    @cached_property
    def probability(self) -> Floats:
        """The given probabilities, the shares of the counts, or else a point inside the intervals.

        Every row with an entry gets a distribution, even an invalid row, because the row of a barred pair is ignored.
        """
        if self.given is not None:
            return self.given
        with np.errstate(all="ignore"):
            weights = self.counts if self.counts is not None else self._point_inside()
            weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)
        weights[self._totals(weights)[self.row] == 0] = 1
        return weights / self._totals(weights)[self.row]

    def uncertain_rows(self, labels: RowLabels, kept: Ints | None, amounts: OutcomeAmounts) -> UncertainRows:
        """Check the `kept` rows, and return them in that order with the amounts that they move. None keeps all."""
        self.check(kept)
        self._check_amounts(kept, amounts)
        origin, entries = rows_of_pairs(self.row, self.row_count, kept)
        if self.high is not None:
            is_possible = (self.high[entries] > 0) | (self.probability[entries] > 0)
            origin = origin[is_possible]
            entries = entries[is_possible]
        listed = np.arange(len(entries))
        if self.counts is not None:
            columns = [amounts.cost, amounts.duration, *amounts.measures.values(), self.next_state]
            listed = _group_repeats([column[entries] for column in columns if column is not None] + [origin])
        rows = UncertainRows.of(self._stated(labels, kept, origin, entries, listed))
        representative = entries[np.flatnonzero(np.diff(np.maximum.accumulate(listed), prepend=-1))]

        def deviation(by_entry: Floats | None) -> Floats | None:
            if by_entry is None or not varies(rows.pair_of_entry, own := by_entry[representative]):
                return None
            return own - rows.expectation(rows.probability, own)[rows.pair_of_entry]

        measures = {name: deviation(by_entry) for name, by_entry in amounts.measures.items()}
        duration = None if amounts.duration is None else amounts.duration[representative]
        return replace(
            rows,
            cost_deviation=deviation(amounts.cost),
            measure_deviations={name: by_entry for name, by_entry in measures.items() if by_entry is not None},
            duration=duration if duration is not None and varies(rows.pair_of_entry, duration) else None,
        )

    def check(self, kept: Ints | None) -> None:
        """Refuse the first of the `kept` rows that is not a valid statement of uncertainty."""
        is_kept = self._mark(kept)
        is_empty = is_kept & (np.bincount(self.row, minlength=self.row_count) == 0)
        if is_empty.any():
            raise InputError(f"{self.place(int(is_empty.argmax()), None)}: no transition is listed. List at least one.")
        if self.counts is not None:
            with np.errstate(invalid="ignore"):
                is_whole = np.abs(self.counts - np.round(self.counts)) <= _WHOLE_NUMBER_TOLERANCE
            is_valid = is_whole & (self.counts >= 0) & (self.counts <= _MAX_COUNT)
            rule = "the count is {}. It must be a whole number of observations, 0 or more."
            self._require(is_valid, is_kept, rule, self.counts)
        else:
            self._check_intervals(is_kept)

    def _check_intervals(self, is_kept: Bools) -> None:
        assert self.low is not None and self.high is not None
        for name, bound in (("low", self.low), ("high", self.high)):
            is_valid = (bound >= 0) & (bound <= 1 + _TOLERANCE)
            self._require(is_valid, is_kept, f"{name} is {{}}. It must be a probability from 0 to 1.", bound)
        rule = "low is {}, which is above high, {}. Swap or correct them."
        self._require(self.low <= self.high, is_kept, rule, self.low, self.high)
        for name, bound, direction, cure in (("low", self.low, 1, "Lower"), ("high", self.high, -1, "Raise")):
            totals = self._totals(bound)
            is_wrong = is_kept & (direction * (totals - 1) > _TOLERANCE)
            if is_wrong.any():
                row = int(is_wrong.argmax())
                raise InputError(
                    f"{self.place(row, None)}: the values of {name} add up to {figure(totals[row])}, so no "
                    f"probabilities within the intervals add up to 1. {cure} one of them."
                )
        if self.given is not None:
            is_inside = (self.given >= self.low - _TOLERANCE) & (self.given <= self.high + _TOLERANCE)
            rule = "the probability is {}, which is outside its interval from {} to {}. Correct one of the three."
            self._require(is_inside, is_kept, rule, self.given, self.low, self.high)

    def _check_amounts(self, kept: Ints | None, amounts: OutcomeAmounts) -> None:
        """Check the amounts of every possible transition, including those whose plain probability is 0."""
        is_kept = self._mark(kept)
        is_impossible = False if self.high is None else self.high == 0
        for name, by_entry in (("cost", amounts.cost), ("duration", amounts.duration), *amounts.measures.items()):
            if by_entry is not None:
                rule = "this transition is possible, and its {} is not finite. Give a number, or do not list it."
                self._require(np.isfinite(by_entry) | is_impossible, is_kept, rule, name)
        if amounts.duration is not None:
            rule = "the duration is {}. It must be 0 or more."
            self._require((amounts.duration >= 0) | is_impossible, is_kept, rule, amounts.duration)

    def _require(self, holds: Bools, is_kept: Bools, rule: str, *shown: Floats | str) -> None:
        """Refuse the first entry of a kept row for which `holds` is false. Its values in `shown` fill in the `rule`."""
        is_wrong = ~holds & is_kept[self.row]
        if is_wrong.any():
            entry = int(is_wrong.argmax())
            values = [part if isinstance(part, str) else f"{part[entry]:.8g}" for part in shown]
            raise InputError(f"{self.place(int(self.row[entry]), entry)}: {rule.format(*values)}")

    def _stated(self, labels: RowLabels, kept: Ints | None, origin: Ints, entries: Ints, listed: Ints) -> StatedRows:
        """Each of the `entries` belongs to the pair in `origin`, and to the stated probability in `listed`."""
        pair = np.zeros(listed.max() + 1, dtype=np.intp)
        pair[listed] = origin
        next_state = np.zeros_like(pair)
        next_state[listed] = self.next_state[entries]
        probability = np.bincount(listed, self.probability[entries])
        stated = StatedRows(
            first=np.append(0, np.cumsum(np.bincount(pair))),
            next_state=next_state,
            probability=probability / np.bincount(pair, probability)[pair],
            states=labels.states,
            state=labels.state,
            actions=labels.actions,
            action=labels.action,
        )
        if self.counts is not None:
            counts = np.bincount(listed, np.round(self.counts[entries]))
            unseen = np.flatnonzero((np.bincount(pair, counts) == 0) & (stated.sizes > 1))
            if self.given is not None or not len(unseen):
                return replace(stated, counts=counts)
            place = self.place(int(unseen[0] if kept is None else kept[unseen[0]]), None)
            message = f"{place}: every count is 0, so the counts give no probabilities. Add observations, {_ROBUST}."
            return replace(stated, counts=counts, no_nominal=message)
        assert self.low is not None and self.high is not None
        low, high = _make_feasible(pair, self.low[entries], self.high[entries])
        if self.given is not None:
            return replace(stated, low=low, high=high)
        message = f"the transitions have low and high, but no probability. Give the probabilities too, {_ROBUST}."
        return replace(stated, low=low, high=high, no_nominal=message)

    def _point_inside(self) -> Floats:
        """Return the point that is equally far along every interval of a row, and adds up to 1."""
        assert self.low is not None and self.high is not None
        width = self.high - self.low
        total_width = self._totals(width)
        fraction = (1 - self._totals(self.low)) / np.where(total_width > 0, total_width, 1)
        return self.low + width * fraction.clip(0, 1)[self.row]

    def _totals(self, amounts: Floats) -> Floats:
        return np.bincount(self.row, amounts, self.row_count)

    def _mark(self, kept: Ints | None) -> Bools:
        is_kept = np.full(self.row_count, kept is None)
        if kept is not None:
            is_kept[kept] = True
        return is_kept


def unusable_rows(pairs: Pairs, fault: str) -> UncertainRows:
    """Return rows at the pairs' plain probabilities, which raise the error `fault` when asked for bounds."""
    matrix = pairs.kernel.matrix()
    state = RowLabels.of(pairs).state
    return UncertainRows.of(StatedRows(matrix.indptr, matrix.indices, matrix.data, pairs.states, state, fault=fault))


def _make_feasible(pair: Ints, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Rescale each row that misses a sum of 1 within the tolerance, as plain probabilities are rescaled."""
    low_total = np.bincount(pair, low)[pair]
    high_total = np.bincount(pair, high)[pair]
    is_fixed = (low_total >= 1) | (high_total <= 1)
    only_choice = np.where(low_total >= 1, low / np.maximum(low_total, 1), high / high_total)
    return np.where(is_fixed, only_choice, low), np.where(is_fixed, only_choice, np.minimum(high, 1))


def _group_repeats(columns: list[np.ndarray]) -> Ints:
    """Number the entries in order of first appearance, giving one number to those that agree in every column.

    Counts of one outcome may be spread over several lines, such as one for each year, and are then one count.
    """
    next_state, pair = columns[-2:]
    if np.all((np.diff(pair) > 0) | (np.diff(next_state) > 0)):
        return np.arange(len(pair))
    order = np.lexsort(columns)
    starts_group = np.append(True, np.any([np.diff(column[order]) != 0 for column in columns], axis=0))
    first_entry = np.empty_like(order)
    first_entry[order] = order[starts_group][np.cumsum(starts_group) - 1]
    return np.unique(first_entry, return_inverse=True)[1]
