"""The cost of a cycle of N intervals, of which N − 1 end in a PM and the last in a replacement.

A PM reduces the virtual age (Kijima, 1989), and a failure gets a minimal repair. An interval of length x from
virtual age v therefore has H(v + x) − H(v) expected failures, where H is the cumulative hazard. Write ΔH(u) for
H(v + u) − H(v). Integration by parts gives the number discounted at rate r as e^(−rx)·ΔH(x) + r·∫ e^(−ru)·ΔH(u)
du, which needs neither the hazard itself nor smoothness at age 0.

Arrays have the intervals along their last axis. `improvement[i]` belongs to the PM that would end interval i.
"""

from functools import partial

import numpy as np
from scipy import sparse

from lpmdp.base.arrays import Floats
from lpmdp.base.outline import Json
from lpmdp.mdp.kernel import SparseKernel
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.model import MDP, build_mdp
from lpmdp.mdp.objective import Objective
from lpmdp.mdp.pairs import Pairs, first_pairs, undiscounted
from lpmdp.problems.common.complex_step import chain_rule
from lpmdp.problems.common.life import Life, discounted_length
from lpmdp.problems.common.search import Rates
from lpmdp.problems.imperfect_pm.keys import ImperfectPMKeys

# Integrals end at this multiple of 1 / rate, where the discount factor e^−60 makes the rest negligible.
_DISCOUNT_CUTOFF = 60.0


def _tanh_sinh(step: float) -> tuple[Floats, Floats]:
    """Return the nodes and weights of tanh-sinh quadrature on (0, 1), which tolerates a singularity at either end."""
    t = np.arange(-3, 3 + step / 2, step)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    return nodes, step * np.pi * np.cosh(t) * nodes * (1 - nodes)


# The fine rule gives the costs that are reported.
_FINE_NODES, _FINE_WEIGHTS = _tanh_sinh(1 / 16)
# The coarse rule gives about four digits, which is enough for a scan.
_COARSE_NODES, _COARSE_WEIGHTS = _tanh_sinh(1 / 2)


def unpack_schedule(schedule: Json) -> tuple[Floats, Floats]:
    """Return the lengths and improvement factors of a choice, or of decisions. The final replacement's factor is 1."""
    return np.array(schedule["intervals"]), np.append(schedule["improvement_factors"], 1.0)


def start_ages(keys: ImperfectPMKeys, lengths: Floats, improvement: Floats) -> Floats:
    """Return the virtual age at the start of each interval."""
    if keys.schedule == "failure-limit":
        ages = keys.limit_age - lengths
    else:
        removed = np.cumprod(improvement, axis=-1) if keys.age_reduction == "geometric" else improvement
        kept = (1 - removed) * lengths
        ages = np.cumsum(kept, axis=-1) - kept
    # Rounding may make an age negative. Only the real part is clipped, so that the complex step is kept.
    return ages - np.minimum(ages.real, 0)


def limit_lengths(keys: ImperfectPMKeys, improvement: Floats) -> Floats:
    """Return the intervals of a failure-limit schedule. Each is the previous one times the improvement factor."""
    return keys.limit_age * np.cumprod(improvement, axis=-1) / improvement


def _at_risk(life: Life, ages: Floats, lengths: Floats, rate: float) -> tuple[Floats, Floats, Floats]:
    """Cut each interval to its part after the failure-free age, at which the hazard may jump.

    Return that part's starting age, its length, and the discount factor at its start.
    """
    wait = np.clip(life.failure_free - ages, 0, lengths)
    return ages + wait, np.minimum(lengths - wait, _DISCOUNT_CUTOFF / rate), np.exp(-rate * wait)


def expected_failures(life: Life, ages: Floats, lengths: Floats, rate: float) -> Floats:
    """Return the expected failures in intervals that begin at these virtual `ages`, discounted to each one's start."""
    with np.errstate(invalid="ignore", over="ignore"):
        if not rate:
            return life.cumulative_hazard(ages + lengths) - life.cumulative_hazard(ages)
        ages, lengths, discount = _at_risk(life, ages, lengths, rate)
        times = lengths[..., None] * np.append(_FINE_NODES, 1)
        before = life.cumulative_hazard(ages)[..., None]
        integrand = np.exp(-rate * times) * (life.cumulative_hazard(ages[..., None] + times) - before)
        return discount * (integrand[..., -1] + rate * lengths * (integrand[..., :-1] @ _FINE_WEIGHTS))


def approximate_failures(life: Life, ages: Floats, lengths: Floats, rate: float) -> Floats:
    """Approximate `expected_failures` for a scan. The nodes are spaced by discount factor, so they suit any length."""
    if not rate:
        return expected_failures(life, ages, lengths, rate)
    with np.errstate(invalid="ignore", over="ignore"):
        ages, lengths, discount = _at_risk(life, ages, lengths, rate)
        lost = -np.expm1(-rate * lengths)
        times = np.concatenate([-np.log1p(-lost[..., None] * _COARSE_NODES) / rate, lengths[..., None]], axis=-1)
        integrand = life.cumulative_hazard(ages[..., None] + times) - life.cumulative_hazard(ages)[..., None]
        return discount * (
            np.exp(-rate * lengths) * integrand[..., -1] + lost * (integrand[..., :-1] @ _COARSE_WEIGHTS)
        )


def failures_with_derivatives(life: Life, ages: Floats, lengths: Floats, rate: float) -> Floats:
    """Return `expected_failures` for rows that differ only by their complex steps."""
    age = ages[0].real
    length = lengths[0].real
    failures = expected_failures(life, age, length, rate)
    with np.errstate(invalid="ignore", over="ignore"):
        at_start, at_end = life.hazard(np.array([age, age + length]))
        length_derivative = np.exp(-rate * length) * at_end
        return chain_rule(
            failures, (length_derivative, lengths), (length_derivative - at_start + rate * failures, ages)
        )


def cycle_totals(keys: ImperfectPMKeys, repairs: Floats, pms: Floats, pm_spend: Floats, replacements: Floats) -> Rates:
    """Return the cost and each measure, which are linear in these four discounted totals of a cycle."""
    spend = pm_spend + replacements * keys.replacement_cost
    downtime = pms * keys.pm_downtime + replacements * keys.replacement_downtime + repairs * keys.repair_downtime
    totals = {"cost": spend + keys.repair_cost * repairs, "spend": spend, "failures": repairs, "downtime": downtime}
    return keys.add_user_measures(totals, pms, replacements)


def cycle_rates(keys: ImperfectPMKeys, lengths: Floats, improvement: Floats, failures: Floats) -> Rates:
    """Return, for each interval along the last axis, the rates of the cycle that ends in a replacement after it."""
    rate = keys.objective.rate
    ends = np.cumsum(lengths, axis=-1)
    end_discount = np.exp(-rate * ends)

    def sum_of_earlier(amounts: Floats) -> Floats:
        return np.concatenate([np.zeros_like(amounts[..., :1]), np.cumsum(amounts[..., :-1], axis=-1)], axis=-1)

    with np.errstate(invalid="ignore", over="ignore"):
        repairs = np.cumsum(np.exp(-rate * sum_of_earlier(lengths)) * failures, axis=-1)
        pm_spend = sum_of_earlier(end_discount * keys.pm_cost(improvement))
        totals = cycle_totals(keys, repairs, sum_of_earlier(end_discount), pm_spend, end_discount)
        length = discounted_length(ends, rate)
        return {name: total / length for name, total in totals.items()}


def schedule_mdp(keys: ImperfectPMKeys, choice: Json, objective: Objective) -> MDP:
    """Build the MDP whose state is the number of PMs done. If the choice is `fixed`, only the last state may
    replace.
    """
    lengths, improvement = unpack_schedule(choice)
    count = len(lengths)
    rate = objective.rate
    failures = expected_failures(keys.lifetime.life, start_ages(keys, lengths, improvement), lengths, rate)
    state = np.repeat(np.arange(count), 2)
    replaces = np.tile([True, False], count)
    allowed = np.where(replaces, (state == count - 1) | (not choice["fixed"]), state < count - 1)
    state = state[allowed]
    replaces = replaces[allowed]

    end_discount = np.exp(-rate * lengths[state])
    spend = end_discount * np.where(replaces, keys.replacement_cost, keys.pm_cost(improvement[state]))
    downtime = end_discount * np.where(replaces, keys.replacement_downtime, keys.pm_downtime)
    next_state = np.where(replaces, 0, state + 1)
    actions = {
        "action": np.where(replaces, "replace", "pm").tolist(),
        "interval": lengths[state].tolist(),
        "improvement_factor": [
            None if is_replacement else float(improvement[pms_done])
            for pms_done, is_replacement in zip(state, replaces, strict=True)
        ],
    }
    amounts = {"cost": spend + keys.repair_cost * failures[state], "spend": spend, "failures": failures[state]}
    amounts["downtime"] = downtime + keys.repair_downtime * failures[state]
    amounts = keys.add_user_measures(amounts, end_discount * ~replaces, end_discount * replaces)
    pairs = Pairs(
        first_pair=first_pairs(state, count),
        cost=amounts.pop("cost"),
        kernel=SparseKernel(sparse.csr_array(np.eye(count)[next_state])),
        measures=amounts,
        states=Labels.numbered("state", count),
        actions=Labels(actions),
        action=np.arange(len(state)),
        duration=discounted_length(lengths[state], rate),
    )
    return build_mdp(pairs, objective, partial(schedule_mdp, keys, choice, undiscounted(objective)))
