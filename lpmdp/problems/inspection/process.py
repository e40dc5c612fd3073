"""From the wear process to an MDP.

Q is the generator of wear among the working levels, f the rate of failing from each, and C their running costs. With
G = Q − r·I, one exponential of a block matrix (Van Loan's method) holds every integral over a run of length τ:

        ⎡ G  C  f  0  1 ⎤        ⎡ survive   cost, if it survives   fail   cost, if it fails   time ⎤
    exp ⎢ 0  G  0  f  0 ⎥ τ  =   ⎢    …                                                             ⎥
        ⎣ 0  0  0  0  0 ⎦        ⎣    …                                                             ⎦

Each is discounted from the end of the run, which is when the running cost is billed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, sparse

from lpmdp.base.arrays import Floats, largest
from lpmdp.mdp.build.pairs import Pairs, build_mdp, first_pairs, stochastic, undiscounted
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.model import MDP
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.size import check_size
from lpmdp.problems.common.life import discounted_length
from lpmdp.problems.common.own_measures import OwnMeasure, extended
from lpmdp.problems.inspection.gamma import gamma_runs
from lpmdp.problems.inspection.keys import InspectionKeys


@dataclass(frozen=True)
class Cycles:
    """From one decision to the next, by interval, job and level. `amounts` has the cost, and each measure."""

    amounts: dict[str, Floats]
    length: Floats
    """Discounted, so that the chance of stopping is r times it."""
    after_job: Floats
    """The discounted chance of each level after the job, by job and level."""
    after_run: Floats
    """The discounted chance of each level at the next decision, by interval and level after the job."""
    still_new: Floats
    """The part of its first column that comes of no failure."""

    def expect(self, values: Floats) -> Floats:
        return np.einsum("jlm,tm->tjl", self.after_job, self.after_run @ values)


def cycles(keys: InspectionKeys, intervals: Floats, rate: float) -> Cycles:
    levels, jobs = keys.failure_level, list(keys.jobs.values())
    check_size(len(intervals) * levels**2 * (len(jobs) + 4))
    survive, fail, bills, running_time = run_integrals(keys, intervals, rate, keys.running_costs)
    running_cost = bills.sum(axis=0)
    inspected = survive.sum(axis=2) * np.exp(-rate * keys.inspection.duration)
    replaced = fail * np.exp(-rate * keys.failure.duration)
    durations = np.array([job.duration for job in jobs])
    job_ends = np.exp(-rate * durations)
    after_job = np.array([end * job.effect(levels) for end, job in zip(job_ends, jobs, strict=True)])

    def total(of_run: Floats, of_job: Floats) -> Floats:
        return np.einsum("jlm,tm->tjl", after_job, of_run) + of_job[:, None]

    nothing, costs = np.zeros(len(jobs)), np.array([job.cost for job in jobs])
    spend = total(inspected * keys.inspection.cost + replaced * keys.failure.cost, job_ends * costs)
    downtime = total(inspected * keys.inspection.duration + replaced * keys.failure.duration, job_ends * durations)
    amounts = {
        "cost": spend + keys.downtime_cost * downtime + total(running_cost, nothing),
        "spend": spend,
        "downtime": downtime,
        "failures": total(replaced, nothing),
        "inspections": total(inspected, nothing),
    }

    def direct(name: str, own: OwnMeasure) -> Floats:
        worn = run_integrals(keys, intervals, rate, keys.by_level(name))[2].sum(axis=0) if own.states else 0 * fail
        return total(worn, np.array([own.of_action(job) for job in keys.jobs]))

    amounts = extended(keys.measures, amounts, direct)
    waits = survive.sum(axis=2) * discounted_length(keys.inspection.duration, rate)
    waits += fail * discounted_length(keys.failure.duration, rate)
    after_run = survive * np.exp(-rate * keys.inspection.duration)
    still_new = after_run[:, :, 0].copy()
    after_run[:, :, 0] += replaced
    return Cycles(
        amounts, total(running_time + waits, discounted_length(durations, rate)), after_job, after_run, still_new
    )


def run_integrals(
    keys: InspectionKeys, intervals: Floats, rate: float, running: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """By interval and first level: where it survives to, failing, the bill if it survives and if it fails, and time."""
    if keys.degradation:
        return gamma_runs(keys, intervals, rate, running)
    k, wear = keys.failure_level, keys.wear_rates
    # The exponential is accurate relative to its largest entry, so money and time are brought to the size of the rest.
    money, time = largest(running) / wear.max() or 1.0, 1 / wear.max()
    block = np.zeros((2 * k + 3, 2 * k + 3))
    block[:k, :k] = block[k : 2 * k, k : 2 * k] = np.diag(wear[:-1], 1) - np.diag(wear + rate)
    block[:k, k : 2 * k] = np.diag(running / money)
    block[k - 1, 2 * k] = block[2 * k - 1, 2 * k + 1] = wear[-1]
    block[:k, 2 * k + 2] = 1 / time
    top = linalg.expm(intervals[:, None, None] * block)[:, :k].clip(min=0)
    cost = np.array([top[:, :, k : 2 * k].sum(axis=2), top[:, :, 2 * k + 1]])
    return top[:, :, :k], top[:, :, 2 * k], money * cost, time * top[:, :, 2 * k + 2]


def inspection_mdp(keys: InspectionKeys, offered: Sequence[Sequence[float]], objective: Objective) -> MDP:
    """`offered` holds the intervals on offer at each level under the failure level."""
    k, names, rate = keys.failure_level, list(keys.jobs), objective.rate
    intervals = np.unique(np.concatenate(offered))
    steps = cycles(keys, intervals, rate)
    on_offer = np.array([np.isin(intervals, own) for own in offered])[:, None, :].repeat(len(names), axis=1)
    on_offer[0, 1:] = False
    level, job, interval = np.nonzero(on_offer)

    failure, ends = keys.failure, np.exp(-rate * keys.failure.duration)
    replacing = {"spend": failure.cost, "downtime": failure.duration, "failures": 1.0, "inspections": 0.0}
    replacing["cost"] = failure.cost + keys.downtime_cost * failure.duration
    replacing = extended(keys.measures, replacing, lambda *_: 0.0)
    amounts = {name: np.append(by[interval, job, level], ends * replacing[name]) for name, by in steps.amounts.items()}
    length = np.append(steps.length[interval, job, level], discounted_length(failure.duration, rate))

    rows = np.zeros((len(level) + 1, k + 1))
    rows[:-1, :k] = (steps.after_job @ steps.after_run[:, None])[interval, job, level]
    rows[:, 0] += rows.sum(axis=1) == 0  # the replacement; or a run so long that nothing after it counts
    actions = {"action": [name for name in names for _ in intervals], "interval": intervals.tolist() * len(names)}
    pairs = Pairs(
        first_pair=first_pairs(np.append(level, k), k + 1),
        cost=amounts.pop("cost"),
        kernel=stochastic(sparse.csr_array(rows), rows.sum(axis=1)),
        measures=amounts,
        states=Labels.numbered("state", k + 1),
        actions=Labels({"action": [*actions["action"], "replace"], "interval": [*actions["interval"], None]}),
        action=np.append(job * len(intervals) + interval, len(names) * len(intervals)),
        duration=length,
    )
    twin = partial(inspection_mdp, keys, offered, undiscounted(objective))
    return build_mdp(pairs, objective, twin)
