"""Random small multi-model MDPs, and their best hedged policy by listing every deterministic policy.

A scenario's own optimum under limits may be randomised. It is found as the best mixture of the deterministic policies,
because the occupation measures of all policies form the convex hull of theirs.
"""

import itertools
import math
import tempfile
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.optimize import linprog
from scipy.special import gamma, gammainc

import lpmdp

# The amounts of these models are near 1, so this serves as an absolute tolerance.
ALLOWED = 1e-7
# Squaring a lazy chain this many times reaches its limit.
SQUARINGS = 28


@dataclass(frozen=True)
class RandomScenarios:
    """The arrays run by scenario, state and action. Costs are in the minimised sign, and state 0 is the start."""

    cost: np.ndarray
    transitions: np.ndarray
    measures: dict
    duration: np.ndarray | None
    factor: float | None
    """The discount factor, or None for the long-run average."""
    horizon: int | None
    sign: int
    criterion: str
    tightness: dict
    """For each limited measure, the share of the policies that should keep its limit."""
    confidence: float | None
    forbids: bool
    """Whether a rule bars action 0 in state 1."""

    @classmethod
    def draw(cls, seed):
        random = np.random.default_rng(seed)
        horizon = int(random.integers(2, 4)) if random.random() < 0.2 else None
        states = int(random.integers(2, 4 if horizon else 6))
        shape = (int(random.integers(2, 6)), states, 2 if horizon else int(random.integers(2, 4)))
        average = horizon is None and random.random() < 0.3
        limited = ["spend", "wear"][: random.choice([0, 0, 1, 1, 2])]

        transitions = random.dirichlet(np.ones(states), shape) + 0.02
        # With limits, the best average cost of a multichain model may need a policy that is not stationary.
        if not (average and limited) and random.random() < 0.6:
            is_kept = (random.random(transitions.shape) < 0.4) | (transitions == transitions.max(-1, keepdims=True))
            transitions *= is_kept
        is_timed = horizon is None and random.random() < 0.25
        return cls(
            cost=random.integers(random.choice([0, -5]), 10, shape).astype(float),
            transitions=transitions / transitions.sum(-1, keepdims=True),
            measures={name: random.uniform(0, 4, shape[1:]) + random.uniform(0, 1, shape) for name in limited},
            duration=random.choice([0.5, 1, 2], shape) if is_timed else None,
            factor=None if average else float(random.choice([0.6, 0.9, 0.99])),
            horizon=horizon,
            sign=int(random.choice([1, 1, -1])),
            criterion=str(random.choice(["mean", "regret"])),
            tightness={name: random.uniform(0.1, 0.9) for name in limited},
            confidence=float(random.choice([0.4, 0.5, 0.75])) if limited and random.random() < 0.5 else None,
            forbids=random.random() < 0.2,
        )

    def mdp(self, scenario=0):
        scenario = int(scenario)
        objective = {"criterion": "average"} if self.factor is None else {"discount_factor": self.factor}
        return lpmdp.MDP.from_arrays(
            self.sign * self.cost[scenario],
            self.transitions[scenario],
            axes="state-first",
            measures={name: amounts[scenario] for name, amounts in self.measures.items()},
            duration=None if self.duration is None else self.duration[scenario],
            maximize=self.sign == -1,
            **objective,
            **({"horizon": self.horizon} if self.horizon else {}),
        )

    @cached_property
    def policies(self):
        """Return every deterministic policy, by policy, period and state."""
        _, states, actions = self.cost.shape
        periods = self.horizon or 1
        policies = np.reshape(list(itertools.product(range(actions), repeat=states * periods)), (-1, periods, states))
        return policies[(policies[:, :, 1] != 0).all(axis=1)] if self.forbids else policies

    def rates(self, amounts):
        """Return the rate of these amounts for each scenario and policy."""
        states = np.arange(self.cost.shape[1])
        chains = self.transitions[:, states, self.policies]
        steps = amounts[:, states, self.policies]
        if self.horizon:
            values = np.zeros_like(steps[:, :, 0])
            for period in reversed(range(self.horizon)):
                values = steps[:, :, period] + self.factor * np.einsum("kpij,kpj->kpi", chains[:, :, period], values)
            return values[..., 0] / sum(self.factor**period for period in range(self.horizon))

        chains = chains[:, :, 0]
        steps = steps[:, :, 0]
        durations = np.ones_like(steps) if self.duration is None else self.duration[:, states, self.policies[:, 0]]
        identity = np.eye(len(states))
        if self.factor is not None:
            values = np.linalg.solve(identity - self.factor ** durations[..., None] * chains, steps[..., None])
            return values[..., 0, 0] * (1 - self.factor if self.duration is None else -math.log(self.factor))
        # This lazy chain spends the same share of its steps in each state as the process spends of its time.
        limit = identity + 0.25 * (chains - identity) / durations[..., None]
        for _ in range(SQUARINGS):
            limit = limit @ limit
            limit /= limit.sum(-1, keepdims=True)
        return (limit[..., 0, :] * steps / durations).sum(-1)

    @cached_property
    def cost_rates(self):
        return self.rates(self.cost)

    @cached_property
    def measure_rates(self):
        return {name: self.rates(amounts) for name, amounts in self.measures.items()}

    @cached_property
    def bounds(self):
        """Return each limit's bound. It is moved off the policies' own rates, so that rounding decides nothing."""
        return {name: np.quantile(self.measure_rates[name], share) + 1e-4 for name, share in self.tightness.items()}

    @cached_property
    def optima(self):
        """Return each scenario's own optimum, or NaN if its limits cannot be met."""
        if not self.bounds:
            return self.cost_rates.min(axis=1)
        optima = []
        for scenario, costs in enumerate(self.cost_rates):
            rows = [self.measure_rates[name][scenario] for name in self.bounds]
            mixture = linprog(costs, rows, list(self.bounds.values()), [np.ones(len(costs))], [1])
            optima.append(mixture.fun if mixture.success else math.nan)
        return np.array(optima)

    @cached_property
    def is_admissible(self):
        """Mark the policies that keep all limits in enough scenarios."""
        keeps = np.ones(self.cost_rates.shape, dtype=bool)
        for name, bound in self.bounds.items():
            keeps &= self.measure_rates[name] <= bound
        return keeps.sum(axis=0) >= math.ceil(Fraction(str(self.confidence or 1)) * len(keeps))

    def hedge(self):
        constraints = [lpmdp.Limit(name, max=float(bound)) for name, bound in self.bounds.items()]
        constraints += [lpmdp.Forbid("0", ["1"])] * self.forbids
        vary = {"scenario": list(range(len(self.cost)))}
        options = {"criterion": self.criterion, "confidence": self.confidence, "gap": 1e-9}
        return lpmdp.hedge(self.mdp, constraints, vary=vary, jobs=1, **options)

    def find_policy(self, table):
        """Return the position of a result's policy in `policies`. A state that it leaves out may take any action."""
        matches = np.ones(len(self.policies), dtype=bool)
        for row in table.to_dict("records"):
            matches &= self.policies[:, row.get("period", 1) - 1, int(row["state"])] == int(row["action"])
        return int(np.flatnonzero(matches)[0])

    def verdict(self):
        """Return "right", "rightly infeasible", or "wrong:" and the first figure that brute force contradicts."""
        try:
            hedge = self.hedge()
        except lpmdp.InfeasibleError:
            return "wrong: called infeasible" if self.is_admissible.any() else "rightly infeasible"
        chosen = self.find_policy(hedge.policy)
        if not self.is_admissible[chosen]:
            return "wrong: the policy breaks the limits in too many scenarios"

        means = self.cost_rates.mean(axis=0)
        regrets = np.nanmax(self.cost_rates - self.optima[:, None], axis=0)
        objective = means if self.criterion == "mean" else regrets
        best = objective[self.is_admissible].min()
        costs = [self.sign * row["hedged_cost_rate"] for row in hedge.scenarios]
        errors = {
            "the policy": objective[chosen] - best,
            "bound": (self.sign if self.criterion == "mean" else 1) * hedge.bound - best,
            "gap": hedge.gap,
            "mean_cost_rate": self.sign * hedge.mean_cost_rate - means[chosen],
            "worst_regret": hedge.worst_regret - regrets[chosen],
            "perfect_information_cost_rate": self.sign * hedge.perfect_information_cost_rate - np.nanmean(self.optima),
            "a scenario's cost": np.abs(costs - self.cost_rates[:, chosen]).max(),
        }
        for name, error in errors.items():
            if not abs(error) <= ALLOWED:
                return f"wrong: {name} is off by {error:.3g}"
        return "right"


@dataclass(frozen=True)
class RandomAgeReplacement:
    """Age replacement with a Weibull life, whose long-run cost has a closed form. Brute force scans the ages."""

    shapes: list
    scales: list
    failure_cost: float
    criterion: str
    most_failures: float | None

    @classmethod
    def draw(cls, seed):
        random = np.random.default_rng(seed)
        return cls(
            shapes=np.sort(random.uniform(0.9, 6, 2)).tolist(),
            scales=np.sort(random.uniform(3, 15, 2)).tolist(),
            failure_cost=random.uniform(1.5, 20),
            criterion=str(random.choice(["mean", "regret"])),
            most_failures=random.uniform(0.01, 0.1) if random.random() < 0.4 else None,
        )

    def rates(self, ages):
        """Return the rates of cost and of failures, by scenario and age. A preventive replacement costs 1."""
        shape, scale = np.array(list(itertools.product(self.shapes, self.scales))).T[:, :, None]
        hazard = (ages / scale) ** shape
        cycle = scale * gamma(1 + 1 / shape) * gammainc(1 / shape, hazard)
        failed = -np.expm1(-hazard)
        return (1 + (self.failure_cost - 1) * failed) / cycle, failed / cycle

    def verdict(self):
        costs, failures = self.rates(np.append(np.geomspace(1e-3, 300, 20_000), np.inf))
        limit = self.most_failures or np.inf
        costs[failures > limit] = np.inf
        model = lpmdp.Renewal(
            policy="age",
            lifetime={"distribution": "weibull", "shape": 3, "scale": 8},
            pm_cost=1,
            failure_cost=self.failure_cost,
            objective={"criterion": "average"},
        )
        limits = [lpmdp.Limit("failures", max=limit)] if self.most_failures else []
        vary = {"lifetime.shape": self.shapes, "lifetime.scale": self.scales}
        try:
            hedge = lpmdp.hedge(model, limits, vary=vary, criterion=self.criterion, jobs=1)
        except lpmdp.InfeasibleError:
            return "wrong: called infeasible" if np.isfinite(costs).all(axis=0).any() else "rightly infeasible"

        own_costs, own_failures = self.rates(np.array([hedge.decisions["interval"] or np.inf]))
        if own_failures.max() > limit * (1 + ALLOWED):
            return "wrong: the age breaks the limit"
        if not math.isclose(hedge.mean_cost_rate, own_costs.mean(), rel_tol=ALLOWED):
            return "wrong: the mean cost is not that of the age"
        optima = np.array([[row["optimal_cost_rate"]] for row in hedge.scenarios])
        if np.any(optima[:, 0] > costs.min(axis=1) * (1 + ALLOWED)):
            return "wrong: a scenario has a better age than its optimum"
        if self.criterion == "mean":
            excess = own_costs.mean() - costs.mean(axis=0).min()
        else:
            excess = (own_costs - optima).max() - (costs - optima).max(axis=0).min()
        return "right" if excess <= ALLOWED * own_costs.mean() else f"wrong: another age is better by {excess:.3g}"


FLEET_CLASS = """
kind = "condition"
grades = ["good", "fair", "poor"]
wear = {{ matrix = [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]] }}
operating_cost = [0, 2, 9]
treatments.repair = {{ cost = {0}, improves_by = 1, from = ["fair", "poor"] }}
treatments.renew = {{ cost = {1}, restores_to = "good", from = ["poor"] }}
objective = {{ discount_factor = 0.9 }}
"""
# Each pair of that class, with the grades before and after its action.
FLEET_PAIRS = {
    ("good", "nothing"): (0, 0),
    ("fair", "nothing"): (1, 1),
    ("fair", "repair"): (1, 0),
    ("poor", "nothing"): (2, 2),
    ("poor", "repair"): (2, 1),
    ("poor", "renew"): (2, 0),
}
FLEET_FACTOR = 0.9
FLEET_PERIODS = 3


@dataclass(frozen=True)
class RandomFleetScenarios:
    """A few like assets under a budget. Brute force costs every first-period work list by a linear program."""

    counts: list
    prices: list
    budget: float
    wears: list
    operating_costs: list
    criterion: str

    @classmethod
    def draw(cls, seed):
        random = np.random.default_rng(seed)
        chances = random.uniform(0.05, 0.7, (2, 2)).tolist()
        return cls(
            counts=random.integers(1, 4, 3).tolist(),
            prices=np.cumsum(random.uniform(2, 6, 2)).tolist(),
            budget=random.uniform(5, 20),
            wears=[[[1 - first, first, 0], [0, 1 - second, second], [0, 0, 1]] for first, second in chances],
            operating_costs=[[0, *np.cumsum(random.uniform(0, 7, 2)).tolist()] for _ in range(2)],
            criterion=str(random.choice(["mean", "regret"])),
        )

    @property
    def spend(self):
        repair, renew = self.prices
        return np.array([0, 0, repair, 0, repair, renew])

    def cost_rate(self, wear, operating_cost, work_list=None):
        """Return the least cost rate after a work list, which gives the number of assets in each pair."""
        before, after = np.array(list(FLEET_PAIRS.values())).T
        cost = self.spend + np.array(operating_cost)[after]
        moves = np.array(wear)[after]
        membership = np.eye(3)[before]
        terminal = linprog(-np.ones(3), membership - FLEET_FACTOR * moves, cost).x

        costs = np.outer(FLEET_FACTOR ** np.arange(FLEET_PERIODS), cost)
        costs[-1] += FLEET_FACTOR**FLEET_PERIODS * moves @ terminal
        balance = np.kron(np.eye(FLEET_PERIODS), membership.T) - np.kron(np.eye(FLEET_PERIODS, k=-1), moves.T)
        start = np.append(self.counts, np.zeros(3 * (FLEET_PERIODS - 1)))
        bounds = [(0, None)] * costs.size
        if work_list is not None:
            bounds[: len(work_list)] = zip(work_list, work_list, strict=True)
        spending = np.kron(np.eye(FLEET_PERIODS), self.spend)
        plan = linprog(costs.ravel(), spending, [self.budget] * FLEET_PERIODS, balance, start, bounds)
        return (1 - FLEET_FACTOR) * plan.fun

    def work_lists(self):
        good, fair, poor = self.counts
        for fair_repairs, repairs, renewals in itertools.product(range(fair + 1), range(poor + 1), range(poor + 1)):
            numbers = (good, fair - fair_repairs, fair_repairs, poor - repairs - renewals, repairs, renewals)
            if min(numbers) >= 0 and self.spend @ numbers <= self.budget:
                yield numbers

    def hedge(self):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "class.toml"
            path.write_text(FLEET_CLASS.format(*self.prices), encoding="utf-8")
            counts = dict(zip(["good", "fair", "poor"], self.counts, strict=True))
            fleet = lpmdp.Fleet(
                periods=FLEET_PERIODS,
                budget=self.budget,
                classes=[{"name": "units", "model": str(path), "counts": counts}],
                objective={"discount_factor": FLEET_FACTOR},
            )
            vary = {"classes.1.model.wear.matrix": self.wears, "classes.1.model.operating_cost": self.operating_costs}
            return lpmdp.hedge(fleet, vary=vary, criterion=self.criterion, jobs=1)

    def verdict(self):
        """Judge a fleet's hedge, which need only be as good as each scenario's own best work list."""
        hedge = self.hedge()
        scenarios = list(itertools.product(self.wears, self.operating_costs))
        lists = list(self.work_lists())
        optima = np.array([self.cost_rate(*scenario) for scenario in scenarios])
        costs = np.array([[self.cost_rate(*scenario, numbers) for scenario in scenarios] for numbers in lists])
        objective = costs.mean(axis=1) if self.criterion == "mean" else (costs - optima).max(axis=1)

        assets = {(row["state"], row["action"]): row["assets"] for row in hedge.decisions["work_list"]}
        chosen = lists.index(tuple(assets.get(pair, 0) for pair in FLEET_PAIRS))
        # Where a scenario has several best lists, any one of them may be its candidate.
        is_own_best = costs <= costs.min(axis=0) + ALLOWED
        candidates = np.where(is_own_best, objective[:, None], -np.inf).max(axis=0)
        errors = {
            "a scenario's optimum": np.abs([row["optimal_cost_rate"] for row in hedge.scenarios] - optima).max(),
            "a scenario's cost": np.abs([row["hedged_cost_rate"] for row in hedge.scenarios] - costs[chosen]).max(),
            "the work list": objective[chosen] - candidates.min(),
            "bound": hedge.bound - objective.min(),
        }
        for name, error in errors.items():
            if not error <= ALLOWED:
                return f"wrong: {name} is off by {error:.3g}"
        return "right" if objective[chosen] <= objective.min() + ALLOWED else "right, but not the best of all lists"
