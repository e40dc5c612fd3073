"""A program that was written against a release keeps working."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Literal

import numpy as np
from pytest import approx

import lpmdp
from lpmdp.base.keys import NonNegative, Share
from lpmdp.problems.problem import Problem
from tests.released.surface import UNRELEASED, read_list, read_released, surface

# A search proves no bound, so the number that releases gave there was wrong, and is now null.
CORRECTED = {
    f"solve {name} --out {name}.json --out {name}.csv .bound: number" for name in ("pm-failure-limit", "turbine-block")
} | {"solve forklift --budget 600 --method decomposition .solver: str"}  # No solver had run.


def test_every_released_name_argument_flag_status_and_member():
    """The unreleased list is checked here too, because the surface takes some seconds to find."""
    present = surface()
    released = read_released()
    assert released and not sorted(released - present - CORRECTED)

    unreleased = read_list(UNRELEASED)
    cure = "No release has these lines. If the change is meant, run `python surface.py unreleased.txt` in its folder."
    assert unreleased and not sorted(unreleased - present), cure


class Filter(Problem):
    """A kind with every hook. A finer mesh clogs more often, and costs less to run."""

    kind: Literal["filter"] = "filter"
    clogging: Share
    price: NonNegative

    @property
    def searches(self):
        return True

    def choose(self, task):
        assert task.goal is None and not task.has_rules and len(task.limits) <= 1
        return replace(super().choose(task), values=min((1, 2), key=lambda m: task.trial(self.build(m)).plan.cost_rate))

    def admits(self, choice):
        return choice in (1, 2)

    def build(self, choice=None):
        fresh, running = [1 - choice * self.clogging, choice * self.clogging], 4 / choice
        return lpmdp.MDP.from_arrays(
            cost=[[running, running + self.price], [9, running + self.price]],
            transitions=[[fresh, fresh], [[0, 1], fresh]],
            measures={"spend": [[0, self.price], [0, self.price]]},
            states=["clean", "clogged"],
            actions=["leave", "change"],
            **self.objective.model_dump(exclude_none=True),
        )

    def decisions(self, plan, choice):
        return {**super().decisions(plan, choice), "mesh": choice, "actions": plan.policy.columns(plan.mdp)["action"]}

    def advice(self, plan, decisions):
        return [f"Use mesh {decisions['mesh']}."]

    def phrase(self, action):
        return f"{super().phrase(action)} it"

    def breakdown(self, plan):
        return {"filters": plan.measures["spend"], "pumping": plan.cost_rate - plan.measures["spend"]}

    def charts(self, plan, choice, decisions):
        return super().charts(plan, choice, decisions)[1:]

    def simulator(self, mdp, choice):
        def step(pairs, random):
            clogs = (random.random(len(pairs)) < choice * self.clogging) | (pairs == 2)
            return SimpleNamespace(state=clogs * 1, elapsed=np.ones(len(pairs)), cost=mdp.cost[pairs], counts={})

        return step


def test_a_kind_of_the_users_own_with_every_hook():
    problem = Filter(clogging=0.2, price=5, objective={"criterion": "average"})
    solution = lpmdp.solve(problem, [lpmdp.Budget(3)])
    assert (solution.cost_rate, solution.decisions) == (approx(4), {"mesh": 2, "actions": ["leave", "change"]})
    assert "Use mesh 2." in str(solution) and "clogged: change it" in str(solution)
    solution.save("report.html")
    assert "pumping" in Path("report.html").read_text() and "time" in solution.plot().get_xlabel()
    assert lpmdp.verify(problem, solution).passed
    assert "event by event" in lpmdp.simulate(problem, runs=1000).checks["simulation"]["says"]
    assert lpmdp.sweep(problem, {"price": [20]}).rows[0]["decisions.mesh"] == 1
