"""The inspected asset, simulated event by event. Nothing here comes from the MDP's matrix or its costs."""

import numpy as np

from lpmdp.base.arrays import Floats, Ints
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Sample
from lpmdp.problems.inspection.keys import InspectionKeys

_STRETCHES = 24


class InspectionEvents:
    """A `Step` of the MDP. Measured wear keeps each run's true reading from one step to the next."""

    def __init__(self, keys: InspectionKeys, mdp: MDP) -> None:
        self._keys, self._mdp, names, labels = keys, mdp, list(keys.jobs), mdp.actions.columns
        # The failed state's one action is a run of no length, with no job before it.
        rows = list(zip(labels["action"], labels["interval"], strict=True))
        self._job = np.array([0 if interval is None else names.index(name) for name, interval in rows])
        self._interval = np.array([interval or 0.0 for _, interval in rows])
        self._job_cost, self._job_time = np.array([(job.cost, job.duration) for job in keys.jobs.values()]).T
        self._outcomes = np.array([job.effect(keys.failure_level).cumsum(axis=1)[:, :-1] for job in keys.jobs.values()])

    def __call__(self, pairs: Ints, random: np.random.Generator) -> Sample:
        return self.resumed(pairs, random, None)

    def resumed(self, pairs: Ints, random: np.random.Generator, memory: Floats | None) -> Sample:
        return self.from_levels(self._mdp.state_of(pairs), self._mdp.action_of(pairs), random, memory)

    def from_levels(self, before: Ints, code: Ints, random: np.random.Generator, memory: Floats | None) -> Sample:
        keys, level, job, interval = self._keys, before.copy(), self._job[code], self._interval[code]
        worked = np.flatnonzero(job)
        level[worked] = (self._outcomes[job[worked], level[worked]] <= random.random((len(worked), 1))).sum(axis=1)
        if keys.degradation:
            memory = before + (before > 0) * random.random(len(level)) if memory is None else memory
            memory = np.where((level == 0) & (job > 0), 0.0, memory - (before - level))
            ran, bill = self._rise(memory, interval, random)
            level = np.minimum(memory.astype(int), keys.failure_level)
            memory[level == keys.failure_level] = 0
        else:
            ran, bill = self._jump(level, interval, random)
        failed, job_time = level == keys.failure_level, self._job_time[job]
        last_cost = np.where(failed, keys.failure.cost, keys.inspection.cost)
        last_time = np.where(failed, keys.failure.duration, keys.inspection.duration)
        payments = (
            (job_time, self._job_cost[job] + keys.downtime_cost * job_time),
            (job_time + ran, bill),
            (job_time + ran + last_time, last_cost + keys.downtime_cost * last_time),
        )
        cost = np.sum([amount * np.exp(-keys.objective.rate * when) for when, amount in payments], axis=0)
        counts = {"failures": failed.astype(float), "downtime": job_time + last_time}
        return Sample(np.where(failed, 0, level), payments[-1][0], cost, counts, memory)

    def _jump(self, level: Ints, interval: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Moves the levels on. Gives the time that each ran, and its bill."""
        k, wear, running_cost = self._keys.failure_level, self._keys.wear_rates, self._keys.running_costs
        ran, bill, running = np.zeros(len(level)), np.zeros(len(level)), np.flatnonzero(level < k)
        while len(running):
            stay, left = random.exponential(1 / wear[level[running]]), interval[running] - ran[running]
            bill[running] += running_cost[level[running]] * np.minimum(stay, left)
            ran[running] += np.minimum(stay, left)
            running = running[stay < left]
            level[running] += 1
            running = running[level[running] < k]
        return ran, bill

    def _rise(self, reading: Floats, interval: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
        """The same for readings, in steps of the threshold. Within a short stretch, each is taken to rise evenly."""
        k, wear, running_cost = self._keys.failure_level, self._keys.degradation, self._keys.running_costs
        assert wear is not None
        ran, bill, span = np.zeros(len(reading)), np.zeros(len(reading)), interval / _STRETCHES
        for _ in range(_STRETCHES):
            rise = random.gamma(wear.shape * span, wear.scale * k / wear.threshold) * (reading < k)
            share = np.where(reading < k, np.minimum((k - reading) / np.maximum(rise, 1e-300), 1.0), 0.0)
            ran += share * span
            bill += (
                share
                * span
                * running_cost[np.minimum(reading + share * rise * random.random(len(rise)), k - 1).astype(int)]
            )
            reading += rise
        return ran, bill
