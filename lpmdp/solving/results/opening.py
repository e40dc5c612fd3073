"""The first screen of a report: what to do, what it costs, what it saves, and whether that is proved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lpmdp.base.outline import Section
from lpmdp.base.words import listed, percent
from lpmdp.mdp.answer import Optimality, Status
from lpmdp.mdp.check import Check
from lpmdp.problems.common.alternatives import Alternative
from lpmdp.problems.presenter import presenter_of
from lpmdp.solving.results.findings import Findings

# Two cost rates within this relative distance count as equal, since a search finds its own no more accurately.
_EQUAL_COSTS = 1e-7
# A saving under this fraction of the cost is too small to act on.
_NEGLIGIBLE_SAVING = 1e-3
# A policy of up to this many lines fits on the first screen.
_MAX_STEPS = 17


@dataclass(frozen=True)
class Opening:
    """The opening sentences, a short policy as `steps`, and in `policy` the remaining sections on the policy."""

    lead: list[str]
    steps: Sequence[str]
    policy: Sequence[Section]


def build_opening(found: Findings, bound: str = "") -> Opening:
    """Write the opening. For a plan that is only proved to be near the best, `bound` is a sentence on how near."""
    advice = describe_policy(found)
    cost = _describe_cost(found, is_bounded=bool(bound))
    proof = " ".join(filter(None, [bound, found.caveat, describe_checks(found.checks)]))
    return replace(advice, lead=[*advice.lead, cost, *_describe_savings(found), proof])


def describe_policy(found: Findings) -> Opening:
    """Write the part of the opening that says what to do."""
    problem = found.context.problem
    sections = found.policy_in_words()
    advice = presenter_of(problem).advice(found.plan, found.decisions)
    steps: list[str] = []
    if not advice and sections and not sections[0].table and len(sections[0].lines) <= _MAX_STEPS:
        # The kind has no advice of its own, so the policy itself opens the report.
        first, *sections = sections
        when = first.title.removeprefix("Policy") if first.title.startswith("Policy") else ""
        advice = [f"What to do{when}:"]
        steps = list(first.lines)
    advice = advice or [f"What to do depends on the {problem.state_noun}, as the table and the figure show."]
    return Opening(advice, steps, sections)


def _name_policy(found: Findings, is_bounded: bool) -> str:
    """Return the subject of the sentence on the cost, which claims no more than is proved."""
    if is_bounded:
        return "This plan"
    if found.status is not Status.OPTIMAL:
        return "This policy is not proven best. It"
    subject = "The best policy" if found.optimality is Optimality.PROVED else "The best policy found"
    if not found.minimises_cost:
        return f"{subject} for your objective"
    return f"{subject} within the limits" if found.optimum.rows else subject


def _describe_cost(found: Findings, is_bounded: bool) -> str:
    problem = found.context.problem
    mdp = found.plan.mdp
    units = problem.units
    subject = _name_policy(found, is_bounded)
    verb = "costs" if mdp.sign > 0 else "earns"
    line = f"{subject} {verb} {units.rate(found.plan.cost_rate)}, {problem.objective.describe(units)}."
    if found.plan.present_value is not None:
        start = ""
        if np.count_nonzero(mdp.start) == 1 and mdp.start.max() == 1 and found.model.reports_by_state:
            label = mdp.states.columns["state"][int(mdp.start.argmax())]
            words = presenter_of(problem).start_words() or f"{problem.state_noun} {mdp.states.in_sentence(label)}"
            start = f" from {words}"
        line += f" Its present value{start} is {units.money(found.plan.present_value)}."
    if found.optimum.stopped and found.bound is not None and not is_bounded:
        line += f" No policy can do better than {units.rate(found.bound)}."
    if found.deterministic:
        line += f" Not mixing actions costs {units.rate(abs(found.deterministic['extra_cost_rate']))} extra."
    return line


def _describe_savings(found: Findings) -> list[str]:
    if given := found.against:
        broken = f"it breaks {listed(given.broken)}" if given.broken else ""
        line = _describe_saving(found, Alternative("your policy", given.cost_rate), broken)
        return [f"{line} Yours breaks {listed(given.broken)}." if broken and broken not in line else line]
    return [_describe_saving(found, alternative) for alternative in found.alternatives]


def _describe_saving(found: Findings, other: Alternative, why_not: str = "") -> str:
    """Compare the answer with another policy. `why_not` is the reason against that policy, should it be better."""
    units = found.context.problem.units
    sign = found.plan.mdp.sign
    saving = sign * (other.cost_rate - found.plan.cost_rate)
    name = other.name[0].upper() + other.name[1:]
    if abs(saving) <= _EQUAL_COSTS * abs(other.cost_rate):
        return f"{name} does as well."
    if 0 < saving <= _NEGLIGIBLE_SAVING * abs(other.cost_rate):
        return f"{name} does almost as well: it loses {units.rate(saving)}."
    if saving < 0:
        return f"{name} would be better by {units.rate(-saving)}, but {why_not or _why_not_taken(found, other)}."
    share = f" ({percent(saving / abs(other.cost_rate))})" if other.cost_rate * found.plan.cost_rate > 0 else ""
    verb = "saves" if sign > 0 else "gains"
    other_verb = "costs" if sign > 0 else "earns"
    return f"It {verb} {units.rate(saving)}{share} over {other.name}, which {other_verb} {units.rate(other.cost_rate)}."


def _why_not_taken(found: Findings, better: Alternative) -> str:
    """Only an alternative that beats the proven bound is known to lie outside the model's feasible policies."""
    bound = found.bound
    is_excluded = bound is not None and found.plan.mdp.sign * (better.cost_rate - bound) < -_EQUAL_COSTS * abs(bound)
    if found.optimum.stopped and not is_excluded:
        return "the solve did not finish"
    if found.optimality is Optimality.WITHIN_GAP and not is_excluded:
        return "this plan is only proved to be within its gap of the best"
    if found.optimum.rows or found.context.rules:
        return "the limits rule it out"
    return "it is not among the model's choices"


def describe_checks(checks: Mapping[str, Check]) -> str:
    if failed := [name.replace("_", " ") for name, check in checks.items() if not check.passed]:
        return f"These checks FAILED: {listed(failed)}."
    passed = listed(name.replace("_", " ") for name, check in checks.items() if not check.inconclusive)
    if inconclusive := listed(name.replace("_", " ") for name, check in checks.items() if check.inconclusive):
        return f"These checks passed: {passed}. The check by {inconclusive} was inconclusive."
    return f"Every check passed: {passed}."
