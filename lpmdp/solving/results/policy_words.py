"""A policy described in a few lines, however many states it has.

A *run* is a stretch of consecutive states, or periods, with the same action. A state's *code* is its action's row in
`mdp.actions`. A state s in which the policy is randomised gets the code −1 − s, so that it forms a run of its own.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from lpmdp.base.arrays import Ints
from lpmdp.base.chances import chance_in_percent
from lpmdp.base.outline import Section, Table
from lpmdp.base.words import counted, figure, is_data, listed, runs, shown_digits, significant_digits, span
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.mdp.horizon import opening_states
from lpmdp.mdp.object_words import describe_field
from lpmdp.problems.common.capabilities import Decisions
from lpmdp.problems.presenter import presenter_of
from lpmdp.problems.problem import Problem
from lpmdp.solving.results.state_words import name_action, name_state

# A policy in words takes at most this many lines, so that it fits on a screen.
_MAX_LINES = 12
# Each section's title and blank line count towards that.
_LINES_PER_TITLE = 2
# A line may wrap about three times in a terminal.
_MAX_LINE_LENGTH = 360
# States that have no order are listed by name, if there are no more than this.
_MAX_STATES_LISTED = 20
# A policy that is too long for words gets a table of this many of its commonest actions.
_MAX_ACTIONS_IN_TABLE = 8
# This many of its randomised states are shown with that table.
_MAX_RANDOMISED_WITH_TABLE = 4
# This many significant digits tell any two floats apart.
_ALL_DIGITS = 17


def policy_sections(problem: Problem, plan: EvaluatedPolicy, decisions: Decisions) -> list[Section]:
    """Describe a policy in the kind's own sections if it has any, and otherwise as runs of states."""
    kind_sections = presenter_of(problem).sections(plan, decisions)
    if kind_sections is None:
        return _explain_randomising(_describe_runs(problem, plan), problem, plan)
    randomised = _describe_randomised_states(problem, plan) if plan.mdp.stages is None else {}
    if not randomised:
        return list(kind_sections)
    lines = [f"{problem.state_noun} {name_state(plan.mdp, state)}: {text}" for state, text in randomised.items()]
    return kind_sections + _explain_randomising([Section("Where it mixes", lines[:_MAX_LINES])], problem, plan)


def _explain_randomising(sections: list[Section], problem: Problem, plan: EvaluatedPolicy) -> list[Section]:
    """Add a line on how to follow a randomised policy to the first section that shows one."""
    if not plan.policy.is_randomised(plan.mdp):
        return sections
    advice = (
        f"For a mix, draw lots each time; or with many assets, split those at that {problem.state_noun} in those "
        "shares."
    )
    first = next((section for section in sections if any("of occasions" in line for line in section.lines)), None)
    return [replace(section, lines=[*section.lines, advice]) if section is first else section for section in sections]


def state_phrases(problem: Problem, plan: EvaluatedPolicy, states: Sequence[int]) -> list[str]:
    """Return, in words, what the policy does in each of the given states."""
    randomised = _describe_randomised_states(problem, plan)
    codes = plan.mdp.action_of(plan.policy.main_pairs(plan.mdp)[states])
    return [
        randomised.get(state) or action_phrase(problem, plan, code) for state, code in zip(states, codes, strict=True)
    ]


def changes_between(problem: Problem, old: EvaluatedPolicy, new: EvaluatedPolicy) -> str:
    """Name the first visited state whose action changes, and count the rest. If the MDPs differ, all states count."""
    used = np.flatnonzero(new.state_occupation > 0)
    if old.mdp is new.mdp:
        moved = new.mdp.state_of(np.setxor1d(old.policy.pairs, new.policy.pairs))
        used = np.intersect1d(used, moved)
    if not len(used):
        return ""
    first = f"{problem.state_noun} {name_state(new.mdp, used[0])}: {state_phrases(problem, new, used[:1].tolist())[0]}"
    return f"{first}; and {len(used) - 1:,} more" if len(used) > 1 else first


def action_phrase(problem: Problem, plan: EvaluatedPolicy, code: int) -> str:
    """Describe the action in this row of `mdp.actions`."""
    actions = plan.mdp.actions
    phrase = presenter_of(problem).phrase({name: column[code] for name, column in actions.columns.items()})
    return phrase if is_data() else name_action(actions, phrase)


def distinct_phrases(problem: Problem, plan: EvaluatedPolicy, codes: Sequence[int]) -> list[str]:
    """Describe the actions of one state, with as many digits as it takes for no two of them to read alike."""
    for digits in range(shown_digits(), _ALL_DIGITS + 1):
        with significant_digits(digits):
            phrases = [action_phrase(problem, plan, code) for code in codes]
        if len(set(phrases)) == len(phrases) or is_data():
            return phrases
    return [f"{action_phrase(problem, plan, code)} ({plan.mdp.actions.texts[code]})" for code in codes]


def _describe_randomised_states(problem: Problem, plan: EvaluatedPolicy) -> dict[int, str]:
    """Return, for each state in which the policy is randomised, its actions and their probabilities in words."""
    is_random = plan.policy.probability < 1
    pairs = plan.policy.pairs[is_random]
    states = plan.mdp.state_of(pairs)
    codes = plan.mdp.action_of(pairs)
    chances = plan.policy.probability[is_random]
    separator = ", or " if is_data() else "; or "
    texts = {}
    for state in np.unique(states).tolist():
        phrases = distinct_phrases(problem, plan, codes[states == state].tolist())
        shares = map(_describe_chance, chances[states == state])
        texts[state] = separator.join(f"{phrase} {share}" for phrase, share in zip(phrases, shares, strict=True))
    return texts


def _describe_chance(chance: float) -> str:
    return f"(chance {figure(chance, 5)})" if is_data() else f"on {chance_in_percent(chance)} of occasions"


def _describe_runs(problem: Problem, plan: EvaluatedPolicy) -> list[Section]:
    """Return one section for each run of periods with the same policy. With no horizon there is a single section."""
    mdp = plan.mdp
    state_count = len(opening_states(mdp))
    randomised = _describe_randomised_states(problem, plan)
    codes = mdp.action_of(plan.policy.main_pairs(mdp)).astype(int)
    codes[list(randomised)] = -1 - np.array(list(randomised), dtype=int)
    codes_by_period = codes.reshape(-1, state_count)

    sections: list[Section] = []
    lines_left = _MAX_LINES
    for first, last, _ in runs([period_codes.tobytes() for period_codes in codes_by_period]):
        noun = "periods" if last > first else "period"
        title = "Policy" if mdp.stages is None else f"Policy in {noun} {span(str(first + 1), str(last + 1))}"
        lines = _describe_period(problem, plan, codes_by_period[first], randomised)
        if sections and not 0 < len(lines) <= lines_left - _LINES_PER_TITLE:
            rest = f"The full policy has periods {first + 1} to {len(codes_by_period)}."
            return [*sections, Section("Later periods", [rest])]
        if not lines:
            shown = list(randomised.items())[:_MAX_RANDOMISED_WITH_TABLE]
            lines = [f"{problem.state_noun} {name_state(mdp, state)}: {text}" for state, text in shown]
            return [Section(f"{title}: the commonest actions", lines, _count_actions(problem, plan, state_count))]
        sections.append(Section(title, lines))
        lines_left -= len(lines) + _LINES_PER_TITLE
    return sections


def _describe_period(problem: Problem, plan: EvaluatedPolicy, codes: Ints, randomised: dict[int, str]) -> list[str]:
    """Return a line for each run of states in one period, or no lines if that would take too many."""
    names = [*map(plan.mdp.states.in_sentence, opening_states(plan.mdp))]
    objects = plan.mdp.states.objects
    order = np.arange(len(codes))

    def phrase(code: int) -> str:
        return randomised[-1 - code] if code < 0 else action_phrase(problem, plan, code)

    # States that are Python objects come in the order of their discovery, in which a run would mean nothing.
    if objects is not None and all(isinstance(state, Real) for state in objects):
        order = np.argsort(np.array(objects))
    elif objects is not None:
        lines = _describe_grid(plan.mdp.states.fields, codes, phrase)
        if lines or len(codes) > _MAX_STATES_LISTED:
            return lines
        by_action = {code: [names[state] for state in np.flatnonzero(codes == code)] for code in codes.tolist()}
        return [f"{listed(states, most=_MAX_STATES_LISTED)}: {phrase(code)}" for code, states in by_action.items()]
    if np.count_nonzero(np.diff(codes[order])) >= _MAX_LINES:
        return []
    return [
        f"{presenter_of(problem).state_words(names[order[first]], names[order[last]])}: {phrase(code)}"
        for first, last, code in runs(codes[order].tolist())
    ]


def _describe_grid(fields: Mapping[str, Sequence[Any]], codes: Ints, phrase: Callable[[int], str]) -> list[str]:
    """Describe states with two fields: a line for each run of the outer field, which lists the runs of the inner.

    Both choices of the outer field are tried, and the shorter text is kept. There are no lines if neither fits.
    """
    if len(fields) != 2:
        return []
    shortest: list[str] = []
    for (outer, outer_values), (inner, inner_values) in itertools.permutations(fields.items()):
        rows: dict[object, list[tuple[object, int]]] = {}
        for state in _in_order(outer_values, inner_values):
            rows.setdefault(outer_values[state], []).append((inner_values[state], int(codes[state])))
        steps = [
            tuple(
                (_name_run(inner, row[first][0], row[last][0]), phrase(code))
                for first, last, code in runs([code for _, code in row])
            )
            for row in rows.values()
        ]
        values = list(rows)
        lines = _lay_out_grid(
            [(_name_run(outer, values[first], values[last]), row) for first, last, row in runs(steps)]
        )
        if len(lines) <= _MAX_LINES and max(map(len, lines)) <= _MAX_LINE_LENGTH:
            shortest = min(shortest or lines, lines, key=lambda candidate: len("".join(candidate)))
    return shortest


def _name_run(field: str, first: object, last: object) -> str:
    return f"{field.replace('_', ' ')} {span(describe_field(first), describe_field(last))}"


def _lay_out_grid(rows: Sequence[tuple[str, Sequence[tuple[str, str]]]]) -> list[str]:
    """Write a line for each run of the outer field, given the runs of the inner field and their actions.

    An action with punctuation of its own would run into its neighbours. Each inner run then gets its own line, or if
    that takes too many lines, each action gets brackets.
    """
    is_plain = not any(mark in action for _, steps in rows for _, action in steps for mark in ",;")
    if not is_plain and sum(len(steps) for _, steps in rows) <= _MAX_LINES:
        return [f"{outer} and {inner}: {action}" for outer, steps in rows for inner, action in steps]
    form = "{}, {}" if is_plain else "{} ({})"
    return [f"{outer}: {'; '.join(form.format(*step) for step in steps)}" for outer, steps in rows]


def _in_order(outer_values: Sequence[Any], inner_values: Sequence[Any]) -> Sequence[int]:
    try:
        return sorted(range(len(outer_values)), key=lambda state: (outer_values[state], inner_values[state]))
    except TypeError:
        return range(len(outer_values))


def _count_actions(problem: Problem, plan: EvaluatedPolicy, states: int) -> Table:
    """Tabulate the commonest actions in the first `states` states, which are those of the first period."""
    mdp = plan.mdp
    codes, first, counts = np.unique(
        mdp.action_of(plan.policy.main_pairs(mdp)[:states]), return_index=True, return_counts=True
    )
    common = np.argsort(-counts, kind="stable")[:_MAX_ACTIONS_IN_TABLE]
    names = [*map(mdp.states.in_words, opening_states(mdp))]
    columns = {
        "action": [action_phrase(problem, plan, code) for code in codes[common]],
        f"{problem.state_noun}s": counts[common].tolist(),
        "first in": [names[state] for state in first[common]],
    }
    if len(codes) > len(common):
        rest = (counted(len(codes) - len(common), "other"), int(counts.sum() - counts[common].sum()), None)
        columns = {name: [*column, last] for (name, column), last in zip(columns.items(), rest, strict=True)}
    return Table("actions", columns)
