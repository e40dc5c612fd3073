"""Renewal policies, simulated life by life. Nothing here comes from the MDP's matrix or its costs."""

import itertools

import numpy as np

from lpmdp.base.arrays import Ints
from lpmdp.mdp.model import MDP
from lpmdp.mdp.outcome import Sample, Step
from lpmdp.problems.renewal.keys import RenewalKeys
from lpmdp.problems.renewal.spells import BUY


def renewal_step(keys: RenewalKeys, mdp: MDP) -> Step:
    life, rate, scales = keys.lifetime.life, keys.objective.rate, keys.scales(mdp.state_count)
    age_of = np.array([np.inf if age is None else age for age in mdp.actions.columns["interval"]])
    buys_of = np.array([action.endswith(BUY) for action in mdp.actions.columns["action"]])

    def step(pairs: Ints, random: np.random.Generator) -> Sample:
        state, age, buys = mdp.state_of(pairs), age_of[mdp.action_of(pairs)], buys_of[mdp.action_of(pairs)]
        failure_time = scales[state] * life.draw(len(pairs), random)
        failed, in_block = failure_time < age, np.isfinite(age) & (keys.policy == "block")
        failures, cost = failed.astype(float), keys.failure_cost * failed * np.exp(-rate * failure_time)
        elapsed, planned = np.where(in_block, age, np.minimum(failure_time, age)), in_block | ~failed

        running = np.flatnonzero(failed & in_block)
        for repairs in itertools.count(1):
            if not len(running) or repairs == keys.terms:
                break
            failure_time[running] += keys.life_ratio**repairs * life.draw(len(running), random)
            running = running[failure_time[running] < age[running]]
            failures[running] += 1
            cost[running] += keys.failure_cost * np.exp(-rate * failure_time[running])

        cost += np.exp(-rate * elapsed) * (keys.pm_cost * planned + (keys.replacement_cost or 0.0) * buys)
        downtime = keys.pm_downtime * planned + keys.repair_downtime * failures + keys.replacement_downtime * buys
        following = np.where(buys, 0, (state + 1) % mdp.state_count)
        return Sample(following, elapsed, cost, {"failures": failures, "downtime": downtime})

    return step
