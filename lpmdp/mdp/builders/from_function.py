"""Reading a model from a user's two functions, by a breadth-first search of every state that can be reached."""

import difflib
import itertools
import re
import sys
from array import array
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lpmdp.base import clock
from lpmdp.base.arrays import Bools, Floats, Ints
from lpmdp.base.errors import InputError
from lpmdp.base.outline import Json
from lpmdp.base.words import figure, listed, quoted
from lpmdp.mdp.kernel import SIZE_LIMIT_VARIABLE, SparseKernel, index_type, size_limit
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.object_words import name_arguments
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.outcome import Outcomes, store_outcomes, varies
from lpmdp.mdp.pairs import RESERVED_NAMES, ROW_SUM_TOLERANCE, Definition, Pairs, stochastic

# A state, with its Python object and its place in a dictionary, counts as this many entries.
_STATE_ENTRIES = 50
# Progress is reported once in this many states, which costs next to nothing.
_REPORT_EVERY = 2000
# The user's function may be slow, so the time limit is checked once in this many outcomes.
_OUTCOMES_BETWEEN_TIME_CHECKS = 1000
END_ACTION = "end"
"""The one action of a terminal state that has none of its own."""


class Outcome:
    """One possible result of taking an action, for `MDP.from_function`.

    Parameters
    ----------
    next_state : hashable
    probability : float
    cost, reward : float
        These count when the action is taken. If any outcome has a reward, rewards less costs are maximised.
    duration : float, optional
        The time until the next decision. Give it for every outcome or for none.
    **measures : float
        Amounts that limits may bound, such as ``spend``. One that is left out is 0. The result warns of a name that
        looks like a misspelling of another argument, such as ``costs``.

    Examples
    --------
    >>> lpmdp.Outcome("worn", 0.3, cost=5, spend=5)
    Outcome('worn', 0.3, cost=5, spend=5)
    """

    __slots__ = ("cost", "duration", "measures", "next_state", "probability", "reward")

    def __init__(
        self,
        next_state: Hashable,
        probability: float = 1,
        *,
        cost: float = 0,
        reward: float | None = None,
        duration: float | None = None,
        **measures: float,
    ) -> None:
        self.next_state = next_state
        self.probability = probability
        self.cost = cost
        self.reward = reward
        self.duration = duration
        self.measures = measures

    def __repr__(self) -> str:
        given = {"cost": self.cost or None, "reward": self.reward, "duration": self.duration, **self.measures}
        keys = "".join(f", {name}={value!r}" for name, value in given.items() if value is not None)
        return f"Outcome({self.next_state!r}, {self.probability!r}{keys})"


Actions = Callable[..., Iterable[Hashable]] | Iterable[Hashable]
OutcomeFunction = Callable[..., Iterable[Outcome] | Outcome]


class Explorer:
    """The breadth-first search. It keeps a few numbers for each outcome in compact arrays, and not the objects."""

    def __init__(self, actions: Actions, outcomes: OutcomeFunction, may_end: bool = False) -> None:
        """With `may_end`, a state that has no action is terminal. Otherwise it is a fault."""
        self._may_end = may_end
        self.terminal_states: list[int] = []
        self._end_outcomes: list[int] = []
        self._next_time_check = _OUTCOMES_BETWEEN_TIME_CHECKS
        self._actions = actions if callable(actions) else partial(_always, tuple(actions))
        self._outcomes = outcomes
        self.state_name, self.action_name = name_arguments(outcomes)
        self._limit = int(min(size_limit(), sys.maxsize - 1))
        # States and actions are numbered in the order in which they are found.
        self.states: list[Hashable] = []
        self.number: dict[Hashable, int] = {}
        self.action_numbers: dict[Hashable, int] = {}
        # These give each state's first pair, and each pair's first outcome and action.
        self.first_pair = array("q", [0])
        self.first_outcome = array("q", [0])
        self.action = array("i")
        # These have an entry for each outcome. `duration` ends at the last outcome that gave one.
        self.next_states = array("i")
        self.probabilities = array("d")
        self.cost = array("d")
        self.duration = array("d")
        self.measures: dict[str, tuple[array[int], array[float]]] = {}
        """For each measure, the positions of the outcomes that give it, and their amounts."""
        self.has_rewards = False
        self.visits: list[tuple[int, int]] = []
        """If the functions take a period, the period and the state's number for each entry of `first_pair`."""

    def add(self, state: Hashable) -> int:
        """Return the state's number, and queue the state if it is new."""
        if state not in self.number:
            self.number[state] = len(self.states)
            self.states.append(state)
            if self._entries_left < 0:
                raise self._too_large()
        return self.number[state]

    @property
    def _entries_left(self) -> int:
        return self._limit - len(self.probabilities) - _STATE_ENTRIES * (len(self.states) + len(self.action_numbers))

    def explore(self, report: Callable[[int, int], None]) -> None:
        """Visit every queued state. `report` is given the number of states visited and the number found."""
        # The list of states is the search's queue: it grows while this loop runs over it.
        for done, state in enumerate(self.states):
            if done % _REPORT_EVERY == 0:
                report(done, len(self.states))
            self.visit(state)
        if self.duration:
            # The user gave durations, so the action of each terminal state needs one too.
            missing = len(self.probabilities) - len(self.duration)
            self.duration.extend([np.nan] * missing)
            for position in self._end_outcomes:
                self.duration[position] = 1.0

    def visit(self, state: Hashable, *period: int) -> None:
        """Record the pairs of one state. A `period` is passed on to the user's functions."""
        try:
            offered = dict.fromkeys(itertools.islice(self._actions(state, *period), self._limit // _STATE_ENTRIES + 1))
        except Exception as error:
            raise InputError(
                f"{_place(state, period)}: listing its actions raised {error!r}.{_hashability_hint(error)}"
            ) from error
        if not offered:
            if not self._may_end:
                raise InputError(
                    f"{_place(state, period)} has no action. Give it one, such as staying as it is at no cost."
                )
            self.terminal_states.append(self.number[state])
            self._end_outcomes.append(len(self.probabilities))
            self.action.append(self.action_numbers.setdefault(END_ACTION, len(self.action_numbers)))
            self._record_outcomes(Outcome(state))
        for action in offered:
            if len(self.probabilities) >= self._next_time_check:
                self._next_time_check = len(self.probabilities) + _OUTCOMES_BETWEEN_TIME_CHECKS
                clock.stop_if_out_of_time("exploring the model's states")
            self.action.append(self.action_numbers.setdefault(action, len(self.action_numbers)))
            try:
                self._record_outcomes(self._outcomes(state, action, *period))
            except _TooLarge:
                raise
            except PairFault as fault:
                raise InputError(f"{_place(state, period, action)}: {fault}") from fault.__cause__
            except Exception as error:
                raise InputError(
                    f"{_place(state, period, action)}: its outcomes raised {error!r}.{_hashability_hint(error)}"
                ) from error
        self.first_pair.append(len(self.action))
        if period:
            self.visits.append((period[0], self.number[state]))

    def _record_outcomes(self, given: Iterable[Outcome] | Outcome) -> None:
        # This is the innermost loop of the exploration, so its methods are looked up once.
        look_up_state = self.number.get
        append_next_state = self.next_states.append
        append_probability = self.probabilities.append
        append_cost = self.cost.append
        measures = self.measures
        outcomes = (given,) if isinstance(given, Outcome) else itertools.islice(given, max(self._entries_left, 0) + 1)
        for outcome in outcomes:
            if not isinstance(outcome, Outcome):
                raise TypeError(f"{outcome!r} is not an lpmdp.Outcome")
            probability = outcome.probability
            if probability == 0:
                continue
            number = look_up_state(outcome.next_state)
            if number is None:
                number = self.add(outcome.next_state)
            append_next_state(number)
            append_probability(probability)
            if outcome.reward is None:
                append_cost(outcome.cost)
            else:
                append_cost(outcome.cost - outcome.reward)
                self.has_rewards = True
            if outcome.duration is not None:
                missing = len(self.probabilities) - 1 - len(self.duration)
                self.duration.extend([np.nan] * missing + [outcome.duration])
            for name, amount in outcome.measures.items():
                if name not in measures:
                    measures[name] = (array("q"), array("d"))
                positions, amounts = measures[name]
                positions.append(len(self.probabilities) - 1)
                amounts.append(amount)
        if self._entries_left < 0:
            raise self._too_large()
        self.first_outcome.append(len(self.probabilities))

    def _too_large(self) -> InputError:
        return _TooLarge(
            f"after {len(self.states):,} states and {len(self.probabilities):,} outcomes, the model is past the size "
            f"limit of {self._limit:.3g} entries, where a state counts as {_STATE_ENTRIES}. The last states found were "
            f"{listed(map(repr, self.states[-3:]))}. Bound whatever grows, or raise the limit in the environment "
            f"variable {SIZE_LIMIT_VARIABLE}."
        )

    def require(self, holds: Bools, fault: Callable[[int], str] | str) -> None:
        """Raise an error that names the first pair for which `holds` is false. `fault` gives the message."""
        if not holds.all():
            pair = int(holds.argmin())
            visit = int(np.searchsorted(self.first_pair, pair, side="right")) - 1
            *period, number = self.visits[visit] if self.visits else (visit,)
            place = _place(self.states[number], period, list(self.action_numbers)[self.action[pair]])
            raise InputError(f"{place}: {fault(pair) if callable(fault) else fault}")


def _place(state: Hashable, period: Sequence[int], *action: Hashable) -> str:
    """Name a state for an error message, with the action and the period if there are any."""
    parts = [f"state {state!r}", *(f"action {item!r}" for item in action), *(f"period {item}" for item in period)]
    return ", ".join(parts)


class PairFault(Exception):
    """A fault in what the user gave for one pair. The search adds the state and the action to its message."""


class _TooLarge(InputError):
    """The size limit was reached. This is not wrapped, as an exception from the user's function would be."""


def _always(actions: tuple[Hashable, ...], state: Hashable, *period: int) -> tuple[Hashable, ...]:
    return actions


def _hashability_hint(error: Exception) -> str:
    return " States and actions must be hashable: use tuples, not lists." if "unhashable" in str(error) else ""


def explore_states(
    start: object,
    actions: Actions,
    outcomes: OutcomeFunction,
    states: Iterable[Hashable] | None,
    progress: bool | None,
    keys: Json,
) -> Definition:
    """Read the arguments of `MDP.from_function`. `keys` holds the keys of the objective."""
    explorer = Explorer(actions, outcomes, may_end=keys.get("criterion") == "total")
    return explore_with(explorer, start, states, progress, keys)


def explore_with(
    explorer: Explorer, start: object, states: Iterable[Hashable] | None, progress: bool | None, keys: Json
) -> Definition:
    """Run the search from the first states, and return the model that it finds."""
    check_objective(keys)
    add_first_states(explorer, start, states)
    with progress_reporter(progress) as report:
        explorer.explore(report)
        report(len(explorer.states), len(explorer.states))
    labels = Labels.of("state", explorer.states, explorer.state_name)
    objective = read_objective(explorer, labels, start, keys)
    return Definition(collect_pairs(explorer, labels), objective, tuple(warn_of_misspellings(explorer)))


def check_objective(keys: Json) -> Objective:
    """Refuse a faulty objective before the search begins. The keys that name states are left until they are known."""
    return Objective(**{key: value for key, value in keys.items() if key not in ("terminal_value", "terminal")})


def add_first_states(explorer: Explorer, start: object, states: Iterable[Hashable] | None) -> None:
    """Queue the states from which the search begins."""
    if isinstance(start, Mapping) and start:
        first_states = list(start)
    elif start is None and states is not None:
        first_states = []
    else:
        first_states = [start]
    try:
        for state in itertools.chain(first_states, states or ()):
            explorer.add(state)
    except TypeError as error:
        raise InputError(f"the first states cannot be read: {error}.{_hashability_hint(error)}") from error
    if not explorer.states:
        raise InputError("there is no state to start from. Give a start, or some states.")


def read_objective(explorer: Explorer, labels: Labels, start: object, given: Json) -> Objective:
    """Make the objective, with the labels of the states in place of the user's own objects."""
    keys = dict(given)
    if isinstance(start, Mapping):
        keys["start"] = {labels.texts[explorer.number[state]]: weight for state, weight in start.items()}
    terminal_value = keys.get("terminal_value")
    if callable(terminal_value):
        keys["terminal_value"] = [_call_terminal_value(terminal_value, state) for state in explorer.states]
    elif isinstance(terminal_value, Mapping):
        keys["terminal_value"] = [terminal_value.get(state, 0.0) for state in explorer.states]
    named = keys.pop("terminal", None)
    if named is not None or explorer.terminal_states:
        try:
            states = _list_states(named, explorer.number)
            texts = [labels.texts[explorer.number[state]] if state in explorer.number else state for state in states]
        except TypeError as error:
            raise InputError(f"terminal cannot be read: {error}.{_hashability_hint(error)}") from error
        texts += [labels.texts[number] for number in explorer.terminal_states]
        keys["terminal"] = tuple(dict.fromkeys(map(str, texts)))
    return Objective(**keys)


def _list_states(given: object, known: Mapping[Hashable, int]) -> list[Any]:
    """Read one state, or a collection of states. A tuple that is itself a state stands for that state."""
    if given is None:
        return []
    if isinstance(given, tuple | frozenset) and given in known:
        return [given]
    return list(given) if isinstance(given, list | tuple | set | frozenset | range) else [given]


def _call_terminal_value(function: Callable[[Any], float], state: Hashable) -> float:
    try:
        return function(state)
    except Exception as error:
        raise InputError(f"state {state!r}: its terminal_value raised {error!r}.") from error


def _check_probabilities(explorer: Explorer, first: Ints, probabilities: Floats) -> Floats:
    """Check that each pair's outcomes, which begin at `first`, form a distribution. Return each pair's sum."""
    explorer.require(np.diff(first) > 0, "it has no outcome with a probability above 0. Yield one.")
    least = np.minimum.reduceat(probabilities, first[:-1])
    explorer.require(least >= 0, lambda pair: f"{least[pair]} is not a probability from 0 to 1.")
    sums = np.add.reduceat(probabilities, first[:-1])
    misspelt = [name for name in explorer.measures if intended_name(name, ["probability"])]
    hint = f' {quoted(misspelt[0])} was read as a measure: did you mean "probability"?' if misspelt else ""
    explorer.require(
        np.abs(sums - 1) <= ROW_SUM_TOLERANCE,
        lambda pair: f"the probabilities add up to {figure(sums[pair])}, not 1.{hint}",
    )
    return sums


def collect_pairs(explorer: Explorer, states: Labels) -> Pairs:
    """Validate the outcomes that were found, and take each pair's expectations over them."""
    first = np.array(explorer.first_outcome)
    probabilities = np.array(explorer.probabilities)
    sums = _check_probabilities(explorer, first, probabilities)
    index = index_type(len(probabilities))
    origin = np.repeat(np.arange(len(sums), dtype=index), np.diff(first))
    next_state = np.array(explorer.next_states, index)

    def expect(name: str, amounts: Floats) -> Floats:
        expected = np.bincount(origin, probabilities * amounts) / sums
        explorer.require(np.isfinite(expected), f"its {name} is not a finite number. To bar an action, leave it out.")
        if name in RESERVED_NAMES:
            raise InputError(f"{quoted(name)} is the name of a figure that lpmdp derives. Rename the measure.")
        return expected

    cost = np.asarray(explorer.cost)
    expected_cost = expect("cost", cost)
    expected_measures = {}
    varying_measures = {}
    for name, (positions, given) in explorer.measures.items():
        amounts = np.zeros(len(probabilities))
        amounts[np.asarray(positions)] = given
        expected_measures[name] = expect(name, amounts)
        if varies(origin, amounts):
            varying_measures[name] = amounts
    duration = None
    if explorer.duration:
        duration = np.append(explorer.duration, np.full(len(probabilities) - len(explorer.duration), np.nan))
        timed = np.logical_and.reduceat(np.isfinite(duration) & (duration >= 0), first[:-1])
        explorer.require(timed, "if any outcome has a duration, each needs one of 0 or more.")
    matrix = sparse.csr_array((probabilities, next_state, first.astype(index)), (len(sums), len(explorer.states)))
    return Pairs(
        first_pair=np.array(explorer.first_pair),
        cost=expected_cost,
        kernel=SparseKernel(stochastic(matrix, sums, least=1.0).matrix()),
        measures=expected_measures,
        states=states,
        actions=Labels.of("action", list(explorer.action_numbers), explorer.action_name),
        action=np.array(explorer.action),
        sign=-1.0 if explorer.has_rewards else 1.0,
        by_outcome=store_outcomes(Outcomes(origin, probabilities, next_state, cost, varying_measures, duration)),
    )


def warn_of_misspellings(explorer: Explorer) -> Iterator[str]:
    """Warn of each measure whose name looks misspelt, unless some outcome gives both of the names."""
    cost = np.asarray(explorer.cost)
    positions = {name: np.asarray(uses) for name, (uses, _) in explorer.measures.items()}
    is_explained = False
    for name, uses in positions.items():
        arguments = [] if cost[uses].any() else ["cost", "reward"]
        if not explorer.duration:
            arguments.append("duration")
        meant = intended_name(name, arguments)
        # Of two spellings of one measure, the rarer is blamed, unless the other is a name that lpmdp knows.
        for other, other_uses in positions.items():
            if other == name or name in STANDARD_MEASURES:
                continue
            if other in STANDARD_MEASURES:
                is_alike = intended_name(name, [other]) is not None
            else:
                is_alike = is_variant(name, other) and (len(uses), name) < (len(other_uses), other)
            if is_alike and not np.isin(uses, other_uses).any():
                meant = meant or other
        if meant:
            is_explained = True
            yield (
                f"An outcome's {quoted(name)} was read as a measure of its own, and does not count as {quoted(meant)}. "
                f"If you meant that, write {meant}= in its place."
            )
    if positions and not is_explained and not cost.any():
        yield (
            "No outcome has a cost or a reward, so every policy costs 0. Any other amount is a measure, which only a "
            f"limit heeds: here {listed(map(quoted, positions))}. To minimise an amount, give it as cost=."
        )


@contextmanager
def progress_reporter(wanted: bool | None) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that reports progress: as a bar if one is `wanted`, and otherwise through the clock."""
    if not (sys.stderr.isatty() if wanted is None else wanted):
        yield lambda done, found: clock.progress(f"exploring: {done:,} of the {found:,} states found")
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress

    columns = "exploring states", BarColumn(), MofNCompleteColumn()
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False, redirect_stderr=False) as bar:
        task = bar.add_task("")
        yield lambda done, found: bar.update(task, completed=done, total=found)


# Detecting misspelt names. Any unknown name of an amount makes a measure, so a typo would otherwise go unnoticed.


STANDARD_MEASURES = ("spend", "downtime", "failures")
"""The measures that budgets, availability and reports look for by name."""

_OTHER_WORDS = {
    "cost": ("c", "expense", "price", "penalty", "totalcost", "expectedcost", "immediatecost"),
    "reward": ("r", "profit", "revenue", "payoff", "income", "utility", "expectedreward", "immediatereward"),
    "duration": ("dt", "dur", "time", "elapsed", "sojourn", "sojourntime", "holdingtime"),
    "probability": ("p", "pr", "prob", "proba", "chance"),
}
# The least similarity that counts as a typo. One wrong letter in four, or two letters swapped, gives exactly this.
_LEAST_SIMILARITY = 0.75
# A typo adds or drops at most so many letters. A longer name, such as "cost_a", was chosen on purpose.
_MOST_EXTRA_LETTERS = 1


def is_variant(name: str, other: str) -> bool:
    """Whether two names differ only in case, in punctuation or by a plural ending."""
    return _stem(name) == _stem(other)


def intended_name(name: str, candidates: Iterable[str]) -> str | None:
    """The first of the candidates that `name` may be a misspelling of, or another word for."""
    for candidate in candidates:
        if any(is_variant(name, word) for word in (candidate, *_OTHER_WORDS.get(candidate, ()))):
            return candidate
        if _is_typo(name.casefold(), candidate):
            return candidate
    return None


def _is_typo(typed: str, word: str) -> bool:
    if sorted(typed) == sorted(word):
        return True
    # A different first letter makes another word, such as "lost", more often than it makes a typo.
    if typed[:1] != word[:1] or abs(len(typed) - len(word)) > _MOST_EXTRA_LETTERS:
        return False
    return difflib.SequenceMatcher(None, typed, word).ratio() >= _LEAST_SIMILARITY


def _stem(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold()).removesuffix("s")
