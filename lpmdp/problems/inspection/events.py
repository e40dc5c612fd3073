"""The inspected asset, simulated event by event. Nothing here comes from the MDP's matrix or its costs."""

import numpy as np

from lpmdp.base.arrays import Ints
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Sample, Step
from lpmdp.problems.inspection.keys import InspectionKeys


def inspection_step(keys: InspectionKeys, mdp: MDP) -> Step:
    k, rate, jobs, labels = keys.failure_level, keys.objective.rate, keys.jobs, mdp.actions.columns
    names = list(jobs)
    # The failed state's one action is a run of no length, with no job before it.
    rows = list(zip(labels["action"], labels["interval"], strict=True))
    job_of = np.array([0 if interval is None else names.index(name) for name, interval in rows])
    interval_of = np.array([interval or 0.0 for _, interval in rows])
    job_cost, job_time = np.array([(job.cost, job.duration) for job in jobs.values()]).T
    outcomes = np.array([job.effect(k).cumsum(axis=1)[:, :-1] for job in jobs.values()])
    wear, running_cost = keys.wear_rates, keys.running_costs

    def step(pairs: Ints, random: np.random.Generator) -> Sample:
        level, code = mdp.state_of(pairs).copy(), mdp.action_of(pairs)
        job, interval = job_of[code], interval_of[code]
        worked = np.flatnonzero(job)
        level[worked] = (outcomes[job[worked], level[worked]] <= random.random((len(worked), 1))).sum(axis=1)

        ran, bill, running = np.zeros(len(pairs)), np.zeros(len(pairs)), np.flatnonzero(level < k)
        while len(running):
            stay, left = random.exponential(1 / wear[level[running]]), interval[running] - ran[running]
            bill[running] += running_cost[level[running]] * np.minimum(stay, left)
            ran[running] += np.minimum(stay, left)
            running = running[stay < left]
            level[running] += 1
            running = running[level[running] < k]

        failed = level == k
        last_cost = np.where(failed, keys.failure.cost, keys.inspection.cost)
        last_time = np.where(failed, keys.failure.duration, keys.inspection.duration)
        payments = (
            (job_time[job], job_cost[job] + keys.downtime_cost * job_time[job]),
            (job_time[job] + ran, bill),
            (job_time[job] + ran + last_time, last_cost + keys.downtime_cost * last_time),
        )
        cost = np.sum([amount * np.exp(-rate * when) for when, amount in payments], axis=0)
        counts = {"failures": failed.astype(float), "downtime": job_time[job] + last_time}
        return Sample(np.where(failed, 0, level), payments[-1][0], cost, counts)

    return step
