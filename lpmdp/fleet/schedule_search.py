"""The choice of a method for a fleet's schedule.

Where nothing is random, a small fleet's whole integer program chooses the work list along with the rest. Otherwise the
work list is given. The later periods are then solved again from it, rounded and repaired. The integer program takes
over if it is tiny, or if the repair fails and it is of moderate size.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from lpmdp.base import clock
from lpmdp.base.arrays import Floats, inner
from lpmdp.base.errors import OutOfTime
from lpmdp.fleet.blocks import Assets
from lpmdp.fleet.rounding import Options, Rounding
from lpmdp.fleet.schedule import Schedule
from lpmdp.fleet.schedule_program import WholeProgram
from lpmdp.fleet.schedule_repair import round_and_repair
from lpmdp.fleet.work_list import allocate
from lpmdp.mdp.answer import FarkasCertificate, Optimum
from lpmdp.mdp.limits import Row
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Outcomes, varies
from lpmdp.problems.common.capabilities import SolveContext

# With nothing random, the best schedule is sought for up to this many assets.
_MAX_EXACT_ASSETS = 20
# That search gives up its proof after this many nodes, so that it ends even with no time limit.
_EXACT_NODES = 1_000_000
# Any other integer program is given this many nodes.
_QUICK_NODES = 200
# An integer program with no more flow variables than this takes about as long as the repair.
_TINY_PROGRAM = 150
# If the repair fails, an integer program with up to this many flow variables is still worth trying.
_MODERATE_PROGRAM = 3000
# Random transitions make the program's relaxation much weaker, so it must then be smaller.
_MODERATE_RANDOM_PROGRAM = 400
# Each margin takes a linear program and a repair, so only this many are tried.
_MAX_MARGINS = 5
# A schedule that costs no more than a lower bound plus this share of the plan's gross cost is the best one.
_RELATIVE_GAP = 1e-8
# Outcomes are listed for this many pairs at a time, since all of a large fleet's would take gigabytes.
_PAIRS_PER_BATCH = 10_000
# Each batch also takes some time in proportion to the whole fleet, so a very large one has about this many.
_MAX_BATCHES = 200


class ScheduleStatus(StrEnum):
    """What the search proved. Where anything is random, it concerns the schedules that start with the work list."""

    BEST = "best"
    FOUND = "found"
    IMPOSSIBLE = "impossible"
    NOT_FOUND = "not-found"
    STOPPED = "stopped"
    """The time limit came before any schedule was found."""


@dataclass(frozen=True)
class ScheduleSearch:
    schedule: Schedule | None
    status: ScheduleStatus
    first_counts: Floats | None = None
    """If the schedule replaces the given work list with its own, the number of assets that take each option."""


def find_schedule(
    assets: Assets, optimum: Optimum, context: SolveContext, options: Options, rounding: Rounding | None
) -> ScheduleSearch:
    """Search for a schedule that keeps the rows of `optimum`. `rounding` is the work list, if one was found."""
    clock.progress("naming the work of every period")
    try:
        search = _search(assets, optimum, context, options, rounding)
    except OutOfTime:
        return ScheduleSearch(None, ScheduleStatus.STOPPED)
    if search.status is ScheduleStatus.NOT_FOUND and clock.out_of_time():
        return ScheduleSearch(None, ScheduleStatus.STOPPED)
    return search


def _search(
    assets: Assets, optimum: Optimum, context: SolveContext, options: Options, rounding: Rounding | None
) -> ScheduleSearch:
    mdp = optimum.plan.mdp
    gap = _RELATIVE_GAP * optimum.plan.gross(mdp.cost)
    has_certain_moves = _has_certain_transitions(mdp)
    is_free = has_certain_moves and _has_certain_amounts(mdp)
    allocation = None if rounding is None else allocate(assets, mdp, options, rounding.counts)

    repaired = None
    if allocation is not None and rounding is not None and rounding.cost is not None:
        repaired = _repair(assets, optimum, context, options, rounding)
        bound = optimum.plan.cost + (0.0 if is_free else rounding.cost)
        if repaired is not None and repaired.cost <= bound + gap:
            return ScheduleSearch(repaired, ScheduleStatus.BEST)
    elif not is_free:
        return ScheduleSearch(None, ScheduleStatus.NOT_FOUND if rounding is None else ScheduleStatus.IMPOSSIBLE)

    if is_free and assets.lots.count.sum() <= _MAX_EXACT_ASSETS:
        most_variables = np.inf
        most_nodes = _EXACT_NODES
    else:
        moderate = _MODERATE_PROGRAM if has_certain_moves else _MODERATE_RANDOM_PROGRAM
        most_variables = moderate if repaired is None else _TINY_PROGRAM
        most_nodes = _QUICK_NODES
    program = WholeProgram(assets, optimum, options, None if is_free else allocation, has_certain_moves)
    schedule, is_proved = program.solve(most_nodes) if program.fits(most_variables) else (None, False)
    if schedule is not None and (repaired is None or schedule.cost < repaired.cost - gap):
        status = ScheduleStatus.BEST if is_proved else ScheduleStatus.FOUND
        return ScheduleSearch(schedule, status, _count_first_options(schedule, options) if is_free else None)
    if repaired is not None:
        return ScheduleSearch(repaired, ScheduleStatus.BEST if is_proved and schedule else ScheduleStatus.FOUND)
    return ScheduleSearch(None, ScheduleStatus.IMPOSSIBLE if is_proved else ScheduleStatus.NOT_FOUND)


def _repair(
    assets: Assets, optimum: Optimum, context: SolveContext, options: Options, rounding: Rounding
) -> Schedule | None:
    """Solve the periods after the work list in fractions, and round them. Return None if no schedule is found.

    While the rounded plan breaks a limit, the periods are solved again with a larger share of each limit held back.
    """
    mdp = optimum.plan.mdp
    assert mdp.stages is not None
    first_count = int(mdp.first_pair[mdp.stages[1]])
    occupation = np.bincount(options.pair, rounding.counts * options.weight, first_count)
    next_start = mdp.kernel.take(np.arange(first_count)).spread((1 - mdp.stop_probability[:first_count]) * occupation)
    indices = [index for index, row in enumerate(optimum.rows) if row.amounts[first_count:].any()]
    rows = [optimum.rows[index] for index in indices]

    allocation = allocate(assets, mdp, options, rounding.counts)
    if not rows:
        return round_and_repair(assets, mdp, allocation, replace(optimum, rows=[], multipliers=np.zeros(0)), rows)

    used = np.array([inner(row.amounts[:first_count], occupation) for row in rows])
    lower = np.array([row.lower for row in rows])
    upper = np.array([row.upper for row in rows])
    scales = np.array([row.scale(0.0) for row in rows])
    # An equality has no room for a margin.
    room = (upper - lower) / 2
    too_little = 0.0
    too_much = np.inf
    share = 0.0
    for _ in range(_MAX_MARGINS):
        clock.stop_if_out_of_time("naming the work of every period")
        margins = np.minimum(share * scales, room)
        left = list(map(Row.between, rows, lower - used + margins, upper - used - margins))
        later: Optimum | FarkasCertificate
        if rounding.later is not None and _are_same(rounding.later.rows, left):
            later = rounding.later
        else:
            later = context.within(replace(mdp, start=next_start), left, optimum.multipliers[indices])
        if isinstance(later, FarkasCertificate):
            if share == 0:
                break
            too_much = share
        else:
            schedule = round_and_repair(assets, mdp, allocation, later, rows)
            if schedule.broken_row(optimum.rows) is None:
                return schedule
            totals = np.array([schedule.total(row.amounts) for row in rows])
            excess = np.maximum(totals - upper, lower - totals).clip(min=0) / scales
            too_little = share
            share = 2 * share + float(excess.mean() + excess.max()) / 2
        if share >= too_much:
            share = (too_little + too_much) / 2
    return None


def _are_same(rows: Sequence[Row], others: Sequence[Row]) -> bool:
    return len(rows) == len(others) and all(
        row.amounts is other.amounts and (row.lower, row.upper) == (other.lower, other.upper)
        for row, other in zip(rows, others, strict=True)
    )


def _count_first_options(schedule: Schedule, options: Options) -> Floats:
    first_option = options.first_of_group[options.group_of_lot[schedule.lot]]
    return np.bincount(first_option + schedule.first_pair - options.pair[first_option], schedule.count, len(options))


def _has_certain_transitions(mdp: MDP) -> bool:
    return int(np.count_nonzero(mdp.kernel.matrix().data)) <= mdp.pair_count


def _has_certain_amounts(mdp: MDP) -> bool:
    """Say whether all the outcomes of each pair have the same cost and the same measures."""
    if mdp.by_outcome is None:
        return True
    size = max(_PAIRS_PER_BATCH, mdp.pair_count // _MAX_BATCHES)
    batches = (np.arange(first, min(first + size, mdp.pair_count)) for first in range(0, mdp.pair_count, size))
    return all(_agree_within_pairs(mdp.outcomes(pairs)) for pairs in batches)


def _agree_within_pairs(outcomes: Outcomes) -> bool:
    is_possible = outcomes.probability > 0
    origin = outcomes.origin[is_possible]
    columns = (outcomes.cost, *outcomes.measures.values())
    return not any(varies(origin, amounts[is_possible]) for amounts in columns)
