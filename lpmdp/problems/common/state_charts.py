"""The figures that suit any MDP: the policy by state, and where the time is spent."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.base.outline import Chart, Series
from lpmdp.base.words import percent
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.mdp.horizon import opening_states

_MOST_STATES, _MOST_ACTIONS, _MOST_BARS, _MOST_COLOURS, _MOST_NOTES = 2000, 12, 15, 7, 6


def policy_chart(plan: EvaluatedPolicy, noun: str) -> Chart:
    """Action against state; of a large model, an even sample of the states and its commonest actions."""
    mdp, names = plan.mdp, opening_states(plan.mdp)
    stride = -(-len(names) // _MOST_STATES)
    state, code = mdp.state_of(plan.policy.pairs), mdp.action_of(plan.policy.pairs)
    shown = (state < len(names)) & ((state % stride == 0) | (plan.policy.probability < 1))
    codes, counts = np.unique(code[shown], return_counts=True)
    common = np.sort(codes[np.argsort(-counts, kind="stable")[:_MOST_ACTIONS]])
    actions = [mdp.actions.texts[each] for each in common] + (["any other"] if len(codes) > len(common) else [])
    height = np.where(np.isin(code, common), np.searchsorted(common, code), len(common))
    mixed = plan.policy.probability < 1
    series = [Series("always", state[shown & ~mixed], height[shown & ~mixed], "points")]
    if len(some := np.flatnonzero((state < len(names)) & mixed)):
        notes = [percent(share) for share in plan.policy.probability[some]] if len(some) <= _MOST_NOTES else []
        series.append(Series("a mix, by share of occasions", state[some], height[some], "rings", notes=notes))
    title = "The policy" if mdp.stages is None else "The policy in period 1"
    title += f", at one {noun} in {stride:,}" if stride > 1 else ""
    return Chart("policy", title, noun, "action", series, x_names=names, y_names=actions)


def time_chart(plan: EvaluatedPolicy, noun: str) -> Chart:
    mdp, names = plan.mdp, opening_states(plan.mdp)
    time = np.bincount(mdp.state_of(plan.policy.pairs) % len(names), plan.occupation * mdp.duration[plan.policy.pairs])
    busiest = np.sort(np.argsort(-time, kind="stable")[:_MOST_BARS])
    title = "Where the time is spent"
    title += f": the {len(busiest)} busiest of {len(names):,}" if len(names) > len(busiest) else ""
    bars = Series("time", np.zeros(len(busiest)), range(len(busiest)), "range", 100 * time[busiest] / time.sum())
    share = "share of time (%)" if mdp.average else "share of discounted time (%)"
    return Chart("time", title, share, noun, [bars], y_names=[names[state] for state in busiest])


def policy_map(plan: EvaluatedPolicy, fields: Mapping[str, Sequence[object]], states: Ints | None = None) -> Chart:
    """The likeliest action over two fields of these states, or of all; with a horizon, in period 1."""
    mdp, (across, up) = plan.mdp, fields
    states = np.arange(len(fields[across])) if states is None else states
    code = mdp.action_of(plan.policy.main_pairs(mdp)[states])
    (x_names, x), (y_names, y) = (_positions(column) for column in fields.values())
    codes, counts = np.unique(code, return_counts=True)
    common = np.sort(codes[np.argsort(-counts, kind="stable")[:_MOST_COLOURS]])
    groups = {mdp.actions.texts[each]: code == each for each in common} | {"any other": ~np.isin(code, common)}
    series = [Series(name, x[own], y[own], "cells") for name, own in groups.items() if own.any()]
    if (mixed := np.isin(states, mdp.state_of(plan.policy.pairs[plan.policy.probability < 1]))).any():
        series.append(Series("a mix of this and another", x[mixed], y[mixed], "rings"))
    title = "The policy" if mdp.stages is None else "The policy in period 1"
    return Chart("policy", title, across, up, series, x_names=x_names, y_names=y_names)


def _positions(column: Sequence[Any]) -> tuple[list[str], Floats]:
    levels = list(dict.fromkeys(column))
    with contextlib.suppress(TypeError):
        levels = sorted(levels)
    places = {level: at for at, level in enumerate(levels)}
    return [*map(str, levels)], np.array([places[each] for each in column], dtype=float)
