"""What the nominal, hedged and robust policies truly cost, when each is chosen from a small sample of a known model.

`python -m benchmarks.small_samples [SAMPLES]` prints the tables of docs/thin-data.md.

The model is made up. A machine wears through five grades, and may fail from any of them. Each period it is kept,
overhauled or replaced. A sample holds equally many observed transitions of each state and action. The analyst knows the
costs and which transitions are possible, but not their probabilities. Each policy is then costed on the true model, by
a plain linear solve.
"""

import sys
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

import lpmdp
from benchmarks.measuring import header, row
from lpmdp.base.arrays import Floats
from lpmdp.hedging.multimodel import MultiModelAnswer, ScenarioModel, best_policy
from lpmdp.studies.scenarios import scenario_source

SAMPLE_SIZES = (8, 32, 128)
SAMPLES = 200
DRAWS = 50
DISCOUNT_FACTOR = 0.95
# A true cost within this share of the claimed one equals it but for rounding.
ROUNDING = 1e-9

STATES = ["new", "good", "fair", "worn", "poor", "failed"]
ACTIONS = ["keep", "overhaul", "replace"]
OPERATING_COSTS = [0, 1, 2, 4, 7]
OVERHAUL_COST = 15
REPLACEMENT_COST = 40
# A kept machine drops by one grade with this probability.
WEAR_PROBABILITY = 0.3
# An overhaul restores two grades, restores one, changes nothing, or wrecks the machine.
OVERHAUL_PROBABILITIES = [0.55, 0.3, 0.12, 0.03]


@dataclass(frozen=True)
class Failures:
    name: str
    cost: float
    probabilities: tuple[float, ...]
    """The probability that a kept machine fails, by grade."""


CASES = (
    Failures("Rare failures", 200, (0.005, 0.01, 0.03, 0.08, 0.2)),
    Failures("Rare and ruinous failures", 2000, (0.005, 0.01, 0.03, 0.08, 0.2)),
    Failures("Frequent failures", 100, (0.05, 0.1, 0.2, 0.3, 0.5)),
)


def true_model(failures: Failures) -> tuple[Floats, Floats]:
    """Return the costs by state and action, and the probabilities by state, action and next state."""
    failed = len(STATES) - 1
    cost = np.full((len(STATES), len(ACTIONS)), np.inf)
    transitions = np.zeros((len(STATES), len(ACTIONS), len(STATES)))
    transitions[:, 2, 0] = 1
    cost[:, 2] = REPLACEMENT_COST
    cost[failed, 2] += failures.cost
    transitions[failed, :2, failed] = 1
    for grade, failure in enumerate(failures.probabilities):
        cost[grade, 0] = OPERATING_COSTS[grade]
        transitions[grade, 0, failed] = failure
        transitions[grade, 0, min(grade + 1, failed - 1)] += WEAR_PROBABILITY
        transitions[grade, 0, grade] += 1 - WEAR_PROBABILITY - failure
        cost[grade, 1] = OPERATING_COSTS[grade] + OVERHAUL_COST
        results = [max(grade - 2, 0), max(grade - 1, 0), grade, failed]
        np.add.at(transitions[grade, 1], results, OVERHAUL_PROBABILITIES)
    return cost, transitions


def build(failures: Failures, **probabilities: Floats) -> lpmdp.MDP:
    options = {"states": STATES, "actions": ACTIONS, "discount_factor": DISCOUNT_FACTOR}
    cost, _ = true_model(failures)
    return lpmdp.MDP.from_arrays(cost, axes="state-first", **probabilities, **options)


def draw_counts(transitions: Floats, observations: int, seed: int) -> Floats:
    """Observe each pair this many times. An impossible transition is NaN, which means that it is not listed."""
    counts = np.random.default_rng([observations, seed]).multinomial(observations, transitions)
    return np.where(transitions > 0, counts, np.nan)


def hedged_policy(mdp: lpmdp.MDP, seed: int) -> MultiModelAnswer:
    """Run the search of `lpmdp.hedge` alone. Its report on each scenario would make the trial ten times as long."""
    scenarios = scenario_source(mdp).scenarios(DRAWS, seed)
    return best_policy([ScenarioModel(scenario.context().mdp(), (), None) for scenario in scenarios])


def actions_of(result: "lpmdp.Solution") -> dict[str, str]:
    return dict(zip(result.policy["state"], result.policy["action"], strict=True))


def true_cost_rate(chosen: Mapping[str, str], failures: Failures) -> float:
    cost, transitions = true_model(failures)
    pairs = np.arange(len(STATES)), [ACTIONS.index(chosen[state]) for state in STATES]
    values = np.linalg.solve(np.eye(len(STATES)) - DISCOUNT_FACTOR * transitions[pairs], cost[pairs])
    return float((1 - DISCOUNT_FACTOR) * values[0])


def judge_sample(failures: Failures, observations: int, seed: int) -> dict[str, tuple[float, float]]:
    """Return the cost rate that each method claims for its policy from one sample, and the true cost rate."""
    _, transitions = true_model(failures)
    mdp = build(failures, counts=draw_counts(transitions, observations, seed))
    nominal = lpmdp.solve(mdp)
    hedged = hedged_policy(mdp, seed)
    robust = lpmdp.solve(mdp, robust=True)
    return {
        "Nominal": (nominal.cost_rate, true_cost_rate(actions_of(nominal), failures)),
        "Hedged": (hedged.objective, true_cost_rate(hedged.policy, failures)),
        "Robust": (robust.cost_rate, true_cost_rate(actions_of(robust), failures)),
    }


def print_table(failures: Failures, samples: int) -> None:
    _, transitions = true_model(failures)
    optimum = lpmdp.solve(build(failures, transitions=transitions)).cost_rate
    columns = ["Observations", "Policy", "Mean claimed", "True mean", "True 90th percentile", "Above the nominal"]
    title = f"{failures.name}, with a true optimum of {optimum:.2f}: {samples} samples of each size"
    header(title, [*columns, "Claim held"])
    for observations in SAMPLE_SIZES:
        judged = [judge_sample(failures, observations, seed) for seed in range(samples)]
        nominal = np.array([sample["Nominal"][1] for sample in judged])
        for method in judged[0]:
            claimed, true = np.array([sample[method] for sample in judged]).T
            excess = true - nominal
            standard_error = excess.std(ddof=1) / np.sqrt(samples)
            row(
                observations,
                method,
                f"{claimed.mean():.2f}",
                f"{true.mean():.2f}",
                f"{np.percentile(true, 90):.2f}",
                "" if method == "Nominal" else f"{excess.mean():+.2f} ± {standard_error:.2f}",
                f"{np.mean(true <= claimed * (1 + ROUNDING)):.0%}",
            )


def small_samples(samples: int = SAMPLES) -> None:
    for failures in CASES:
        print_table(failures, samples)


if __name__ == "__main__":
    small_samples(*map(int, sys.argv[1:]))
