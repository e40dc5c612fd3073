"""The section of a report that gives a deterministic policy beside a randomised optimum."""

import numpy as np

from lpmdp.base.outline import Section
from lpmdp.base.words import percent
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.mdp.check import TOLERANCE
from lpmdp.solving.results.findings import Findings
from lpmdp.solving.results.policy_words import distinct_phrases
from lpmdp.solving.results.state_words import name_state

_TITLE = "Without mixing"


def unmixed_sections(found: Findings) -> list[Section]:
    """Say what it costs to take one action in each state, and which actions those are."""
    rounding = found.rounding
    if rounding is None:
        return []
    is_proved = rounding.is_complete and found.model.lists_every_choice
    full_search = [] if is_proved else ["The option --deterministic searches further."]
    if rounding.plan is None:
        subject = "There is" if is_proved else "A short search found"
        verdict = f"{subject} no policy that keeps the limits with one fixed action in each {_noun(found)}."
        return [Section(_TITLE, [" ".join([verdict, *full_search])])]
    cost = " ".join([_describe_cost(found, rounding.plan, is_proved), *full_search])
    changes = "; ".join(_describe_changes(found, rounding.plan))
    return [Section(_TITLE, [cost, f"It differs from the mix only in this: {changes}."])]


def _noun(found: Findings) -> str:
    return found.context.problem.state_noun


def _describe_cost(found: Findings, plan: EvaluatedPolicy, is_proved: bool) -> str:
    units = found.context.problem.units
    mixed_rate = found.plan.cost_rate
    extra = abs(plan.cost_rate - mixed_rate)
    verb, direction = ("costs", "more") if plan.mdp.sign > 0 else ("earns", "less")
    if extra <= TOLERANCE * abs(mixed_rate):
        comparison = "as the mix does"
    else:
        share = f" ({percent(extra / abs(mixed_rate))})" if mixed_rate else ""
        comparison = f"which is {units.rate(extra)}{share} {direction}"
    subject = "The best policy" if is_proved else "The best policy found"
    return f"{subject} that keeps the limits and never mixes {verb} {units.rate(plan.cost_rate)}, {comparison}."


def _describe_changes(found: Findings, plan: EvaluatedPolicy) -> list[str]:
    """Give the action of each state in which the optimum mixes or takes another action."""
    mdp = plan.mdp
    mixed = found.plan.policy
    state_of_row = mdp.state_of(mixed.pairs)
    lines = []
    for pair in np.setdiff1d(plan.policy.pairs, mixed.pairs[mixed.probability == 1]):
        state = int(mdp.state_of(np.array([pair]))[0])
        # The action must not read like any that it replaces.
        rivals = np.setdiff1d(mixed.pairs[state_of_row == state], [pair])
        codes = mdp.action_of(np.append(pair, rivals)).tolist()
        phrase = distinct_phrases(found.context.problem, plan, codes)[0]
        lines.append(f"at {_noun(found)} {name_state(mdp, state)}, {phrase}")
    return lines
