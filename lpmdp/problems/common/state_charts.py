"""The figures that suit any MDP: the policy by state, and where the time is spent."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.chances import chance_in_percent
from lpmdp.base.outline import COLOURS, Chart, Series
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.mdp.horizon import opening_states
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.object_words import describe_field, fields_of

# More states than this cannot be told apart across a page, so the policy chart samples them.
_MAX_STATES = 2000
# The policy chart has room to label this many actions, or rows of states.
_MAX_ACTIONS = 12
# The time chart has room to label this many states.
_MAX_BARS = 15
# A reader can tell this many colours apart on a map.
_MAX_COLOURS = 7
# Probabilities are printed beside at most this many points, beyond which they overlap.
_MAX_NOTES = 6
# A longer tick label is wrapped, and then runs into its neighbours.
_LONGEST_TICK = 26


def draw_policy(plan: EvaluatedPolicy, noun: str) -> Chart:
    """Return the chart of the policy that suits the number of fields that its states have."""
    fields = plan.mdp.states.fields or _number_parts(plan.mdp.states.objects or ())
    if len(fields) == 2:
        return policy_map(plan, fields)
    if len(fields) > 2:
        return _policy_rows(plan, fields)
    return policy_chart(plan, noun)


def _number_parts(objects: Sequence[Any]) -> dict[str, list[Any]]:
    """Return a column for each part of the states, if they are all plain tuples of one length."""
    if not all(type(item) is tuple for item in objects) or len(set(map(len, objects))) != 1:
        return {}
    parts = zip(*objects, strict=True)
    return {f"part {number}": list(values) for number, values in enumerate(parts, 1)}


def _policy_rows(plan: EvaluatedPolicy, fields: Mapping[str, Sequence[Any]]) -> Chart:
    """Plot the most probable action along the field with the most values, in a row for each case of the others."""
    x_field = max(fields, key=lambda field: len(set(fields[field])))
    other_fields = [field for field in fields if field != x_field]
    x_names, x = _axis_positions(fields[x_field])
    case_of_state = list(zip(*(fields[field] for field in other_fields), strict=True))
    occupation: dict[tuple[Any, ...], float] = {}
    for case, amount in zip(case_of_state, plan.state_occupation.tolist(), strict=False):
        occupation[case] = occupation.get(case, 0.0) + amount
    busiest = sorted(occupation, key=lambda case: -occupation[case])[:_MAX_ACTIONS]
    cases = [busiest[position] for position in _order_by_size(busiest)]
    row_of_case = {case: row for row, case in enumerate(cases)}
    states = np.flatnonzero([case in row_of_case for case in case_of_state])
    y = np.array([row_of_case[case_of_state[state]] for state in states], dtype=float)

    title = _policy_title(plan)
    if len(cases) < len(occupation):
        title += f": the {len(cases)} busiest of {len(occupation):,} rows"
    series = _series_by_action(plan, states, x[states], y, "points")
    y_label = " / ".join(map(_name_field, other_fields))
    y_names = [" / ".join(map(describe_field, case)) for case in cases]
    return Chart("policy", title, _name_field(x_field), y_label, series, x_names=x_names, y_names=y_names)


def policy_chart(plan: EvaluatedPolicy, noun: str) -> Chart:
    """Plot action against state. For a large model, show an even sample of the states and the commonest actions."""
    mdp = plan.mdp
    names = [*map(mdp.states.in_words, opening_states(mdp))]
    stride = -(-len(names) // _MAX_STATES)
    state = mdp.state_of(plan.policy.pairs)
    action = mdp.action_of(plan.policy.pairs)
    is_randomised = plan.policy.probability < 1
    shown = (state < len(names)) & ((state % stride == 0) | is_randomised)
    common = _commonest(action[shown], _MAX_ACTIONS)
    if mdp.actions.objects is not None:
        common = common[_order_by_size([mdp.actions.objects[code] for code in common])]
    if mdp.actions.are_numbers:
        common = common[::-1]  # The first action is drawn at the top, where the greatest number belongs.
    action_names = [mdp.actions.in_words(mdp.actions.texts[code]) for code in common]
    is_common = np.isin(action, common)
    if not is_common[shown].all():
        action_names.append("any other")
    height = np.where(is_common, (action[:, None] == common).argmax(axis=1), len(common))

    if mdp.states.objects is not None and len(mdp.states.objects) == len(names):
        # The user's own states come in the order of their discovery, and an axis needs them in order of size.
        order = _order_by_size(mdp.states.objects)
        names = [names[position] for position in order]
        state = np.argsort(order)[state % len(names)]

    series = [Series("always", state[shown & ~is_randomised], height[shown & ~is_randomised], "points")]
    randomised = np.flatnonzero(shown & is_randomised)
    if len(randomised):
        notes = []
        if len(randomised) <= _MAX_NOTES:
            notes = [chance_in_percent(probability) for probability in plan.policy.probability[randomised]]
        name = "a mix, by share of occasions"
        series.append(Series(name, state[randomised], height[randomised], "rings", notes=notes))
    title = _policy_title(plan)
    if stride > 1:
        title += f", at one {noun} in {stride:,}"
    x_label = mdp.states.name_quantity(noun)
    return Chart(
        "policy", title, x_label, mdp.actions.name_quantity("action"), series, x_names=names, y_names=action_names
    )


def _order_by_size(objects: Sequence[Any]) -> list[int]:
    """Return the positions of the objects from the least to the greatest. Text, and what has no order, is not moved."""
    positions = list(range(len(objects)))
    if not any(isinstance(item, str) for item in objects):
        with contextlib.suppress(TypeError):
            return sorted(positions, key=objects.__getitem__)
    return positions


def _policy_title(plan: EvaluatedPolicy) -> str:
    is_stationary = plan.mdp.stages is None and plan.mdp.states.opening is None
    return "The policy" if is_stationary else "The policy in period 1"


def _commonest(actions: Ints, count: int) -> Ints:
    """Return the `count` most frequent action codes, in increasing order."""
    codes, frequencies = np.unique(actions, return_counts=True)
    return np.sort(codes[np.argsort(-frequencies, kind="stable")[:count]])


def time_chart(plan: EvaluatedPolicy, noun: str) -> Chart:
    """Plot the share of time that is spent in each of the most occupied states."""
    mdp = plan.mdp
    names = opening_states(mdp)
    pairs = plan.policy.pairs
    time = np.bincount(mdp.state_of(pairs) % len(names), plan.occupation * mdp.duration[pairs])
    busiest = np.sort(np.argsort(-time, kind="stable")[:_MAX_BARS])
    if mdp.states.objects is not None and len(mdp.states.objects) == len(names):
        busiest = busiest[_order_by_size([mdp.states.objects[state] for state in busiest])]
    title = "Where the time is spent"
    if len(names) > len(busiest):
        title += f": the {len(busiest)} busiest of {len(names):,}"
    bars = Series("time", np.zeros(len(busiest)), range(len(busiest)), "range", 100 * time[busiest] / time.sum())
    x_label = "share of time (%)" if mdp.average else "share of discounted time (%)"
    y_label, y_names = label_state_axis(mdp.states, [names[state] for state in busiest], noun)
    return Chart("time", title, x_label, y_label, [bars], y_names=y_names)


def label_state_axis(states: Labels, labels: Sequence[str], noun: str) -> tuple[str, list[str]]:
    """Return the title and the ticks of an axis of states. If the ticks are long, their fields move to the title."""
    ticks = [*map(states.in_words, labels)]
    objects = dict(zip(states.object_labels, states.objects or (), strict=True)) if states.wording else {}
    fields = [fields_of(objects.get(label)) for label in labels]
    field_names = {tuple(entry) for entry in fields if entry}
    if max(map(len, ticks)) <= _LONGEST_TICK or len(field_names) != 1:
        return states.name_quantity(noun), ticks
    ticks = [" / ".join(map(describe_field, entry.values())) or tick for entry, tick in zip(fields, ticks, strict=True)]
    return " / ".join(map(_name_field, field_names.pop())), ticks


def policy_map(plan: EvaluatedPolicy, fields: Mapping[str, Sequence[object]], states: Ints | None = None) -> Chart:
    """Map the most probable action over two `fields`, which have a value for each of `states` (by default, all).

    With a horizon, the map is that of period 1.
    """
    x_field, y_field = fields
    if states is None:
        states = np.arange(len(fields[x_field]))
    x_names, x = _axis_positions(fields[x_field])
    y_names, y = _axis_positions(fields[y_field])
    series = _series_by_action(plan, states, x, y, "cells")
    x_label, y_label = map(_name_field, fields)
    return Chart("policy", _policy_title(plan), x_label, y_label, series, x_names=x_names, y_names=y_names)


def with_shared_colours(charts: Sequence[Chart]) -> list[Chart]:
    """Give each action one colour in all the charts, unless there are more actions than colours."""
    names = list(dict.fromkeys(series.name for chart in charts for series in chart.series if series.style != "rings"))
    if len(names) > len(COLOURS):
        return list(charts)
    colours = {name: index for index, name in enumerate(names)}
    return [
        replace(chart, series=[replace(series, colour=colours.get(series.name)) for series in chart.series])
        for chart in charts
    ]


def _name_field(field: str) -> str:
    """Return the name of a field in words. Any other text is the user's own, and is left as it is."""
    return field.replace("_", " ") if field.isidentifier() else field


def _series_by_action(
    plan: EvaluatedPolicy, states: Ints, x: Floats, y: Floats, style: Literal["cells", "points"]
) -> list[Series]:
    """Group states by their most probable action, and ring those that mix. `x` and `y` give each state's place."""
    mdp = plan.mdp
    action = mdp.action_of(plan.policy.main_pairs(mdp)[states])
    common = _commonest(action, _MAX_COLOURS)
    groups = {mdp.actions.in_words(mdp.actions.texts[code]): action == code for code in common}
    groups["any other"] = ~np.isin(action, common)
    series = [Series(name, x[members], y[members], style) for name, members in groups.items() if members.any()]
    is_randomised = np.isin(states, mdp.state_of(plan.policy.pairs[plan.policy.probability < 1]))
    if is_randomised.any():
        series.append(Series("a mix of this and another", x[is_randomised], y[is_randomised], "rings"))
    return series


def _axis_positions(column: Sequence[Any]) -> tuple[list[str], Floats]:
    """Return a column's distinct values as tick labels, sorted if possible, and each entry's position among them."""
    levels = list(dict.fromkeys(column))
    with contextlib.suppress(TypeError):
        levels = sorted(levels)
    places = {level: position for position, level in enumerate(levels)}
    return [*map(describe_field, levels)], np.array([places[value] for value in column], dtype=float)
