"""A fleet's answer as JSON data: the plan by period, the budgets and their prices, and the work list.

The occupation measure is discounted. The figures here are plain expected numbers of assets and sums of money, so each
occupation is first divided by the discount factor of its state.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, Ints, inner
from lpmdp.base.outline import Json, records_of
from lpmdp.base.words import quoted
from lpmdp.fleet.baselines import evaluate_baselines
from lpmdp.fleet.blocks import Assets
from lpmdp.fleet.confidence import audit_work, choose_work
from lpmdp.fleet.limited_measures import describe_limited_measures
from lpmdp.fleet.limits import PeriodLimit, is_budget, tightest_budgets
from lpmdp.fleet.programme import Outlook
from lpmdp.fleet.rounding import Options, Rounder, Rounding
from lpmdp.fleet.schedule import Schedule
from lpmdp.fleet.schedule_search import ScheduleStatus, find_schedule
from lpmdp.fleet.spend_risk import Cohort, cohorts_of_courses, describe_spend_by_period, describe_spend_risk
from lpmdp.fleet.work_list import allocate, rank_priorities, read_saved_counts, work_rows
from lpmdp.mdp.answer import EvaluatedPolicy, Optimum
from lpmdp.problems.common.capabilities import Decisions, SolveContext

# A smaller expected number of assets is floating-point error, and gets no row of work.
_NEGLIGIBLE_ASSETS = 1e-9


def describe_plan(assets: Assets, plan: EvaluatedPolicy) -> Decisions:
    """Return each period's spend, work and condition, and what is left after the last period."""
    mdp = plan.mdp
    fleet = assets.fleet
    pairs = plan.policy.pairs
    states = mdp.state_of(pairs)
    period, state = assets.locate(states)
    discount = assets.discount_of(states)
    # Money follows the number of assets of the block's mean size. The head count is the number of real assets.
    mean_assets = plan.occupation / discount
    head_count = plan.occupation_for("assets") / discount
    spend = mean_assets * assets.spend(mdp)[pairs]

    period_rows = []
    for number, (total, budget) in enumerate(zip(np.bincount(period, spend).tolist(), fleet.budgets, strict=True), 1):
        period_rows.append({**fleet.dated(number), "spend": total, "budget": budget})

    is_last = mdp.stop_probability[pairs] == 1
    left_at_end = assets.left_at_end(mdp, pairs[is_last], mean_assets[is_last])
    final_discount = float(assets.period_discount[-1]) * mdp.objective.factor
    total_size = mean_assets * assets.mean_size[assets.block[state]]
    decisions = {
        "periods": period_rows,
        "work": _sum_work(assets, plan, period, state, head_count, spend),
        "condition": _sum_condition(assets, period, state, head_count, total_size),
        "backlog": inner(assets.catch_up_spend, left_at_end),
        "value_left": final_discount * inner(assets.terminal, left_at_end),
    }
    stepped_classes = _describe_stepped_classes(assets)
    if stepped_classes:
        decisions["classes"] = stepped_classes
    return decisions


def _sum_work(
    assets: Assets, plan: EvaluatedPolicy, period: Ints, state: Ints, head_count: Floats, spend: Floats
) -> list[Json]:
    """Add up assets and spend by period, class and action. The arrays have an entry for each pair of the policy."""
    mdp = plan.mdp
    pairs = plan.policy.pairs
    used = np.flatnonzero(head_count > _NEGLIGIBLE_ASSETS)
    shape = (assets.fleet.periods, len(assets.members), len(mdp.actions.texts))
    asset_class = assets.class_of_member[assets.member[state[used]]]
    keys = np.ravel_multi_index((period[used], asset_class, mdp.action_of(pairs[used])), shape)
    _, first_of_group, group = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first_of_group)
    shown = used[np.sort(first_of_group)]
    columns = {
        **assets.fleet.dated(period[shown] + 1),
        "class": assets.class_names[state[shown]],
        "action": np.array(mdp.actions.texts, object)[mdp.action_of(pairs[shown])],
        "assets": np.bincount(group, head_count[used])[order],
        "spend": np.bincount(group, spend[used])[order],
    }
    return list(records_of(columns))


def _sum_condition(assets: Assets, period: Ints, state: Ints, head_count: Floats, total_size: Floats) -> list[Json]:
    """Count the assets in each state of each class at the start of each period. A `share` is of the class, by size."""
    periods = assets.fleet.periods
    starts_period = assets.phase[state] == 0
    # The blocks of one class are added together, so a group is a class and one state of that class's model.
    asset_class = assets.class_of_member[assets.member]
    class_and_state = asset_class * (assets.own_state.max() + 1) + assets.own_state
    _, first_of_group, group = np.unique(class_and_state, return_index=True, return_inverse=True)
    group_count = len(first_of_group)
    row = (period * group_count + group[state])[starts_period]
    row_count = periods * group_count
    lots = assets.lots
    class_size = np.bincount(assets.class_of_member[lots.member], lots.count * lots.size)[asset_class[first_of_group]]
    columns = {
        **assets.fleet.dated(np.repeat(np.arange(1, periods + 1), group_count)),
        "class": np.tile(assets.class_names[first_of_group], periods),
        "state": np.tile(assets.state_names[first_of_group], periods),
        "assets": np.bincount(row, head_count[starts_period], row_count),
        "share": np.bincount(row, total_size[starts_period], row_count) / np.tile(class_size, periods),
    }
    return list(records_of(columns))


def _describe_stepped_classes(assets: Assets) -> list[Json]:
    """For each continuous-time class, compare a new asset's cost in the fleet's steps with that in its own model."""
    to_rate = assets.fleet.objective.stop_probability
    return [
        {
            "class": member.name,
            "steps": member.steps,
            "cost_rate": to_rate * member.stepped_value,
            "cost_rate_alone": to_rate * member.continuous_value,
            "present_value": member.stepped_value,
            "present_value_alone": member.continuous_value,
        }
        for member in assets.members
        if member.continuous_value is not None and member.stepped_value is not None
    ]


def describe_budgets(assets: Assets, optimum: Optimum, context: SolveContext) -> Decisions:
    """Return each period's budget and its shadow price, and what the rules of thumb cost on those budgets."""
    budgets = tightest_budgets(assets.fleet, context.given)
    if not budgets:
        return {"budget_prices": None}
    limits = {limit.label: limit for limit in context.limits}
    prices = np.zeros(assets.fleet.periods)
    for row, multiplier in zip(optimum.rows, optimum.multipliers, strict=True):
        limit = limits.get(row.name)
        if isinstance(limit, PeriodLimit) and is_budget(limit):
            # With carry-over, a row covers several periods, and more money in any of them would relax it.
            prices[limit.first - 1 : limit.period] -= multiplier
    baselines = evaluate_baselines(assets, optimum, budgets)
    return {"budgets": budgets, "budget_prices": prices.tolist(), "baselines": baselines}


@dataclass(frozen=True)
class _Work:
    """A work list, if one was found, with the optimum that later periods follow."""

    optimum: Optimum
    rounder: Rounder
    rounding: Rounding | None
    decisions: Decisions = field(default_factory=dict)
    """The members that a confidence adds to the result, or changes."""


def plan_work(assets: Assets, optimum: Optimum, context: SolveContext) -> Decisions:
    """Search for a work list in whole assets, and for a schedule of the work that follows it."""
    work = _choose_work(assets, optimum, context)
    search = find_schedule(assets, work.optimum, context, work.rounder.options, work.rounding)
    if search.first_counts is not None:
        # The schedule is complete, so the one solve that values its first period may pass the time limit.
        with clock.unlimited():
            work = _evaluate_work(assets, optimum, context, search.first_counts, work.decisions)
    if work.rounding is not None:
        # Only the search needs the optimum of the later periods, which for a large fleet takes much memory.
        work = replace(work, rounding=replace(work.rounding, later=None))
    decisions = _describe_work(assets, work.optimum, work.rounder, work.rounding) | work.decisions
    if search.first_counts is not None and search.status is ScheduleStatus.BEST:
        decisions["work_list_gap"] = 0.0
    decisions["schedule_status"] = search.status.value
    return decisions | _describe_schedule(assets, optimum, context, work, search.schedule)


def _choose_work(assets: Assets, optimum: Optimum, context: SolveContext) -> _Work:
    if assets.fleet.confidence is not None:
        work = choose_work(assets, optimum, context)
        return _Work(work.optimum, work.rounder, work.rounding, work.decisions)
    rounder = Rounder(optimum, context)
    return _Work(optimum, rounder, rounder.find_best())


def _evaluate_work(assets: Assets, optimum: Optimum, context: SolveContext, counts: Floats, known: Decisions) -> _Work:
    """Check and value a given list. With a confidence, `known` has the reserves."""
    if assets.fleet.confidence is not None:
        work = audit_work(assets, optimum, context, counts, known)
        return _Work(work.optimum, work.rounder, work.rounding, work.decisions)
    rounder = Rounder(optimum, context)
    if not rounder.meets_first_period_limits(counts):
        raise ValueError("work_list: it breaks a limit of the first period")
    return _Work(optimum, rounder, rounder.evaluate(counts))


def _describe_schedule(
    assets: Assets, optimum: Optimum, context: SolveContext, work: _Work, schedule: Schedule | None
) -> Decisions:
    """Describe the schedule and the spread of spend under it. Without a schedule, the plan in fractions is followed."""
    mdp = optimum.plan.mdp
    plan = work.optimum.plan
    budgets = tightest_budgets(assets.fleet, context.given)
    decisions: Decisions = dict.fromkeys(
        ("spend_risk", "schedule", "schedule_value", "schedule_gap", "schedule_periods", "schedule_policies")
    )
    cohort = Cohort.of_all(assets, plan.policy)
    if work.rounding is not None:
        allocation = allocate(assets, mdp, work.rounder.options, work.rounding.counts)
        cohort = Cohort(plan.policy, allocation.lot, allocation.count, allocation.pair)
        decisions["spend_risk"] = describe_spend_risk(assets, mdp, cohort, budgets)
    cohorts = [cohort]
    pairs = plan.policy.pairs
    occupation = plan.occupation
    if schedule is not None:
        decisions["schedule"], decisions["schedule_periods"] = schedule.describe(budgets or assets.fleet.budgets)
        decisions["schedule_value"] = mdp.sign * schedule.cost
        decisions["schedule_gap"] = schedule.gap_to(optimum.plan.cost)
        decisions["schedule_policies"] = schedule.to_saved()
        cohorts = cohorts_of_courses(assets, schedule.lot, schedule.count, schedule.course, schedule.visits)
        pairs, occupation = schedule.occupation
    decisions["spend_by_period"] = describe_spend_by_period(assets, mdp, cohorts, budgets)
    decisions["limited_measures"] = describe_limited_measures(assets, mdp, context.limits, pairs, occupation)
    return decisions


def _read_schedule(assets: Assets, work: _Work, saved: Decisions) -> Schedule | None:
    """Rebuild the saved schedule. Raise ValueError unless it starts with the work list and keeps every limit."""
    has_schedule = saved["schedule_status"] in (ScheduleStatus.BEST, ScheduleStatus.FOUND)
    if has_schedule != (saved["schedule_policies"] is not None):
        raise ValueError("schedule_status: it does not agree with the saved policies")
    if not has_schedule:
        return None
    mdp = work.optimum.plan.mdp
    schedule = Schedule.from_saved(assets, mdp, saved["schedule_policies"])
    rounding = work.rounding
    if rounding is None or not schedule.starts_with(allocate(assets, mdp, work.rounder.options, rounding.counts)):
        raise ValueError("schedule: its first period is not the work list")
    broken = schedule.broken_row(work.optimum.rows)
    if broken is not None:
        raise ValueError(f"schedule: it breaks the limit {quoted(broken.name)}")
    return schedule


def _describe_work(assets: Assets, optimum: Optimum, rounder: Rounder, rounding: Rounding | None) -> Decisions:
    mdp = optimum.plan.mdp
    under_plan = Outlook(assets, optimum.plan)
    if rounding is None:
        return {
            "work_list": None,
            "work_list_value": None,
            "rounding_cost": None,
            "work_list_gap": None,
            "work_list_stopped": False,
            "priorities": rank_priorities(assets, optimum, rounder, None),
            "programme": under_plan.programme(),
            "likeliest_work": [],
            "commitments": under_plan.commitments(),
        }
    allocation = allocate(assets, mdp, rounder.options, rounding.counts)
    after_list = Outlook(assets, optimum.plan, allocation)
    gap = None
    if rounding.cost is not None:
        gap = max(rounding.cost - max(rounding.lower_bound, 0.0), 0.0)
    return {
        "work_list": work_rows(assets, mdp, allocation),
        "work_list_value": None if rounding.cost is None else mdp.sign * (optimum.plan.cost + rounding.cost),
        "rounding_cost": rounding.cost,
        "work_list_gap": gap,
        "work_list_stopped": rounding.stopped,
        "priorities": rank_priorities(assets, optimum, rounder, allocation),
        "programme": under_plan.programme(),
        "likeliest_work": after_list.likeliest_work(),
        "commitments": after_list.commitments(),
    }


def audit_decisions(assets: Assets, optimum: Optimum, context: SolveContext, saved: Decisions) -> Decisions:
    """Compute the further decisions again from the saved work list. Raise ValueError if that list is not valid."""
    mdp = optimum.plan.mdp
    if saved["work_list"] is None:
        work = _Work(optimum, Rounder(optimum, context), None)
    else:
        counts = read_saved_counts(assets, mdp, Options.of(mdp), saved["work_list"])
        work = _evaluate_work(assets, optimum, context, counts, saved)
    rounder = work.rounder
    rounding = work.rounding
    decisions = describe_budgets(assets, optimum, context) | _describe_work(assets, work.optimum, rounder, rounding)
    decisions |= work.decisions
    # The searches are not repeated, so what they proved is taken as it was saved.
    for name in ("work_list_gap", "work_list_stopped", "schedule_status"):
        decisions[name] = saved.get(name)
    if "schedule_status" in saved:
        decisions |= _describe_schedule(assets, optimum, context, work, _read_schedule(assets, work, saved))
    if "commitments" in saved:
        return decisions

    # Versions up to 0.2 saved no commitments, and defined three tables differently.
    allocation = None
    if rounding is not None:
        allocation = allocate(assets, mdp, rounder.options, rounding.counts).by_whole_lots()
    decisions["priorities"] = rank_priorities(assets, optimum, rounder, allocation)
    decisions["likeliest_work"] = Outlook(assets, optimum.plan).likeliest_optional_work()
    for baseline in decisions.get("baselines") or ():
        del baseline["overspends_in_period"]
    return decisions


def periods_with_budgets(decisions: Decisions) -> list[Json]:
    """Return the rows of `periods`, with each period's effective budget and its price where those are known."""
    rows = decisions["periods"]
    for name, column in (("budgets", "budget"), ("budget_prices", "price")):
        if decisions.get(name):
            rows = [row | {column: value} for row, value in zip(rows, decisions[name], strict=True)]
    return rows
