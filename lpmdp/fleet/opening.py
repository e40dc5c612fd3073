"""The sentences that open a fleet's report: what to do first, what it spends, and how likely it is to overspend."""

from collections import Counter
from collections.abc import Sequence
from statistics import fmean

from lpmdp.base.words import counted, figure, listed, percent
from lpmdp.fleet.display import REMOTE_CHANCE, chance_in_words
from lpmdp.fleet.keys import FleetKeys
from lpmdp.fleet.work_list import IDLE_ACTIONS
from lpmdp.fleet.yearly import PeriodFigures, figures_by_period
from lpmdp.problems.common.capabilities import Decisions

# A chance that passes what the confidence allows by less than this does so by floating-point error.
_CHANCE_TOLERANCE = 1e-9
# A confidence that costs less than this fraction of the present value costs nothing but rounding error.
_NEGLIGIBLE_COST = 1e-9


def write_opening(fleet: FleetKeys, decisions: Decisions) -> list[str]:
    """Return the paragraphs that come before the plan's cost."""
    figures = figures_by_period(decisions)
    paragraphs = [
        [_describe_first_period(fleet, decisions, figures[0])],
        _describe_first_risk(fleet, decisions, figures),
        [_describe_confidence(fleet, decisions), _describe_later_risk(fleet, decisions, figures[1:])],
        [_describe_missing_schedule(fleet, decisions)],
        [_describe_spending(fleet, figures), _describe_averaging(fleet, decisions)],
    ]
    return [" ".join(filter(None, sentences)) for sentences in paragraphs if any(sentences)]


def _describe_chance(figures: PeriodFigures) -> str:
    """Format a period's chance of overspending, with the bound on its error if that is large enough to matter."""
    chance = chance_in_words(figures.chance_over_budget or 0.0)
    if figures.chance_error < REMOTE_CHANCE:
        return chance
    return f"{chance} ± {percent(figures.chance_error)}"


def _describe_first_period(fleet: FleetKeys, decisions: Decisions, first: PeriodFigures) -> str:
    if "work_list" not in decisions:
        return ""
    if decisions["rounding_cost"] is None:
        when = fleet.in_words(1) if decisions["work_list"] is None else "every period"
        return (
            f"No work list in whole assets was found that keeps the limits of {when}. The plan, its cost and its "
            "checks are for fractions of assets, so it may be impossible to carry out."
        )
    paid_rows = [row for row in decisions["work_list"] if row["spend"]]
    if not paid_rows and not first.spend:
        return f"In {fleet.in_words(1)}, spend nothing."
    assets_by_job: Counter[str] = Counter()
    for row in paid_rows:
        if row["action"] not in IDLE_ACTIONS:
            assets_by_job[row["action"]] += row["assets"]
    jobs = listed(f"{action} ({counted(count, 'asset')})" for action, count in assets_by_job.most_common())
    on_average = " on average" if first.is_random else ""
    return f"In {fleet.in_words(1)}, spend {fleet.units.money(first.spend)}{on_average}: {jobs or 'no planned work'}."


def _describe_first_risk(fleet: FleetKeys, decisions: Decisions, figures: Sequence[PeriodFigures]) -> list[str]:
    """Split the first period's spend, give its chance of overspending, and state the assumption behind every chance."""
    money = fleet.units.money
    first = figures[0]
    sentences = []
    if decisions.get("spend_risk"):
        if first.allowance:
            # A continuous-time asset may be given further jobs in the later steps of the period.
            purpose = "failures and less likely jobs" if decisions.get("classes") else "failures"
            sentences.append(
                f"That is {money(first.planned or 0.0)} of planned work, and an allowance of {money(first.allowance)} "
                f"for {purpose}."
            )
        elif first.spend:
            sentences.append("All of that is planned work.")
        if first.budget is not None and first.chance_over_budget is not None:
            sentences.append(
                f"The chance of overspending the budget of {money(first.budget)} is {_describe_chance(first)}."
            )
        elif first.is_random and first.high is not None:
            sentences.append(f"With a chance of at least 95%, the spend is no more than {money(first.high, up=True)}.")
        if sentences and decisions["rounding_cost"] is None:
            sentences.insert(0, f"The nearest list spends {money(first.spend)} in {fleet.in_words(1)}.")
    if any(row.is_random for row in figures):
        sentences.append("Assets are taken to fail independently.")
    return sentences


def _describe_confidence(fleet: FleetKeys, decisions: Decisions) -> str:
    if not decisions.get("confidence") or decisions.get("work_list_value") is None:
        return ""
    money = fleet.units.money
    subject = f"A confidence of {figure(100 * decisions['confidence'])}%"
    value = decisions["work_list_value"]
    cost = decisions.get("confidence_cost")
    if cost is None:
        return f"{subject} brings the present value to {money(value)}."
    if abs(cost) <= _NEGLIGIBLE_COST * abs(value):
        return f"{subject} costs nothing: the present value is {money(value)} with it or without it."
    verb = "costs" if cost > 0 else "saves"
    return (
        f"{subject} {verb} {money(abs(cost))}: the present value is {money(value)} with it, and "
        f"{money(value - cost)} without it."
    )


def _describe_later_risk(fleet: FleetKeys, decisions: Decisions, later: Sequence[PeriodFigures]) -> str:
    """Name the later periods that are riskier than the confidence allows or, with no confidence, the riskiest one."""
    chances = {row: row.chance_over_budget for row in later if row.chance_over_budget is not None}
    if not any(chances.values()):
        return ""
    if not decisions.get("confidence"):
        riskiest = max(chances, key=lambda row: round(chances[row] / _CHANCE_TOLERANCE))
        return (
            f"Later on, with no replanning, the chance of overspending is greatest in "
            f"{fleet.in_words(riskiest.period)}, at {_describe_chance(riskiest)}."
        )

    allowed = 1 - decisions["confidence"]
    bound = f"the {figure(100 * allowed)}% that the confidence allows"
    too_risky = [row for row in chances if chances[row] + row.chance_error > allowed + _CHANCE_TOLERANCE]
    if not too_risky:
        is_complete = len(chances) == len(later)
        return (
            f"In every later {fleet.units.time}, the chance of overspending is within {bound}." if is_complete else ""
        )
    is_proved = all(chances[row] - row.chance_error > allowed for row in too_risky)
    periods = [f"{fleet.in_words(row.period)} ({_describe_chance(row)})" for row in too_risky]
    return (
        f"With no replanning, the chance of overspending {'is' if is_proved else 'is or may be'} more than {bound} in "
        f"{listed(periods, most=len(periods))}."
    )


def _describe_missing_schedule(fleet: FleetKeys, decisions: Decisions) -> str:
    """A result that has no work list has said so already, and one that has no `schedule` member looked for none."""
    if decisions.get("schedule", ()) is not None or decisions.get("rounding_cost") is None:
        return ""
    limits = "the limits, less the reserves," if any(decisions.get("reserves") or ()) else "the limits"
    goal = f"keeps {limits} in every {fleet.units.time}"
    reasons = {
        "impossible": f"after this work list, none {goal}",
        "stopped": "the time limit ended the search for one",
    }
    reason = reasons.get(decisions.get("schedule_status", ""), f"none was found that {goal}")
    return f"There is no schedule in whole assets: {reason}. After {fleet.in_words(1)}, the plan is in fractions."


def _describe_spending(fleet: FleetKeys, figures: Sequence[PeriodFigures]) -> str:
    units = fleet.units
    budgets = [row.budget for row in figures if row.budget is not None]
    of_budget = f", of a budget of {units.rate(fmean(budgets))}" if budgets else ""
    return (
        f"Over {counted(fleet.periods, units.time)} the plan spends {units.rate(fmean(row.spend for row in figures))} "
        f"on average{of_budget}. The equivalent cost below adds operating and failure costs to that spending, over all "
        "future time."
    )


def _describe_averaging(fleet: FleetKeys, decisions: Decisions) -> str:
    has_limits = fleet.budget is not None or fleet.targets or fleet.constraints
    if not (has_limits or decisions.get("budgets") or decisions.get("limited_measures")):
        return ""
    subject = f"The limits of later {fleet.units.times}" if fleet.periods > 1 else "The limits"
    # Only a finished solve of the fleet's own linear program has both members, and only its cost is a bound.
    if "work_list" not in decisions or "budget_prices" not in decisions:
        return "The limits hold on average, and in fractions of assets."
    return f"{subject} hold on average, and in fractions of assets, so this cost is a lower bound."
