"""Measured wear: the policy as limits on the reading, and the same model in finer steps."""

import numpy as np

from lpmdp.base.outline import Json
from lpmdp.base.words import runs
from lpmdp.mdp.answer import EvaluatedPolicy
from lpmdp.problems.inspection.keys import InspectionKeys


def reading_limits(keys: InspectionKeys, plan: EvaluatedPolicy) -> list[Json]:
    """The likeliest action for the readings `from` one limit `to` under the next."""
    assert keys.degradation is not None
    mdp, step = plan.mdp, keys.degradation.threshold / keys.failure_level
    codes = mdp.action_of(plan.policy.main_pairs(mdp))[:-1].tolist()
    return [
        {"from": first * step, "to": (last + 1) * step}
        | {name: column[code] for name, column in mdp.actions.columns.items()}
        for first, last, code in runs(codes)
    ]


def halved_steps(keys: InspectionKeys) -> Json:
    """The settings that cut each level in two."""
    start = keys.objective.start
    settings: Json = {"failure_level": 2 * keys.failure_level, "fuel_cost": 0.0, "efficiency_loss": 0.0}
    settings["operating_cost"] = np.repeat(keys.running_costs, 2).tolist()
    settings["measures"] = {
        name: own.model_dump() | ({"states": np.repeat(keys.by_level(name), 2).tolist()} if own.states else {})
        for name, own in keys.measures.items()
    }
    settings["maintenance"] = {
        name: job.model_dump()
        | {key: 2 * steps for key in ("improves_by", "restores_to") if (steps := getattr(job, key))}
        | {"outcomes": job.outcomes and {2 * gain: chance for gain, chance in job.outcomes.items()}}
        for name, job in keys.maintenance.items()
    }
    if start is not None:
        weights = start if isinstance(start, dict) else {start: 1.0}
        settings["objective.start"] = {str(2 * int(level)): weight for level, weight in weights.items()}
    return settings
