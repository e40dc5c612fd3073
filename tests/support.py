"""What the tests share: the command line, small models, and answers that owe nothing to lpmdp."""

import itertools
import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog
from typer.testing import CliRunner

import lpmdp
from lpmdp.cli.main import app

ROOT = Path(__file__).resolve().parents[1]
BUNDLED = sorted(path.stem for path in (ROOT / "models").glob("*.toml"))
HIDDEN = ("seal", "forklift-misread")


def run(*arguments, status=0):
    result = CliRunner().invoke(app, [str(each) for each in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def run_json(*arguments, status=0):
    return json.loads(run(*arguments, "--json", status=status).stdout, parse_constant=pytest.fail)


def solved(name, settings=None, constraints=(), **options):
    return lpmdp.solve(lpmdp.load(name, settings), constraints, **options)


@cache
def bundled(name):
    return solved(name)


def case(name, **objective):
    folder = next(path for path in (ROOT / "data" / name, ROOT / "tests" / "cases" / name) if path.is_dir())
    return lpmdp.Table(transitions=folder / "transitions.csv", costs=folder / "costs.csv", objective=objective)


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")
    return name


def table_model(transitions, costs, objective="discount_factor = 0.9", header="state,action,cost"):
    """Rows are parted by `|`."""
    write("transitions.csv", "state,action,next_state,probability\n" + transitions.replace("|", "\n"))
    write("costs.csv", header + "\n" + costs.replace("|", "\n"))
    keys = 'kind = "table"\ntransitions = "transitions.csv"\ncosts = "costs.csv"'
    return write("model.toml", f"{keys}\n[objective]\n{objective}\n")


def records(name):
    path = ROOT.parent / "shared" / "records" / name
    if not path.exists():
        pytest.skip("the real records are not part of the project, and are not beside it")
    return path


@dataclass
class Dense:
    """A small MDP as dense arrays. A `factor` of None stands for the average criterion."""

    cost: np.ndarray
    chances: np.ndarray
    measures: dict
    factor: float | None

    @classmethod
    def random(cls, seed, factor, states=4, actions=3):
        random = np.random.default_rng(seed)
        chances = random.dirichlet(np.full(states, 0.6), (states, actions))
        measures = {name: random.random((states, actions)) for name in ("a", "b")}
        return cls(random.random((states, actions)), chances, measures, factor)

    @classmethod
    def with_classes(cls, seed):
        """Under the average criterion, with so few successors that policies have several closed classes."""
        actions, random = 2 + seed % 2, np.random.default_rng(seed)
        model, following = cls.random(seed, None, 5, actions), random.integers(0, 5, (1 + seed // 2 % 2, 5, actions))
        if seed % 3:
            following[:, 3:] = np.array([3, 4])[:, None]
        model.chances = np.eye(5)[following].mean(axis=0)
        return model

    def mdp(self, **objective):
        objective |= {"criterion": "average"} if self.factor is None else {"discount_factor": self.factor}
        return lpmdp.MDP.from_arrays(self.cost, self.chances, measures=self.measures, **objective)

    def rates(self, policy, amounts):
        """From each state."""
        states = np.arange(len(policy))
        chain, own = self.chances[states, policy], amounts[states, policy]
        if self.factor is None:
            return np.linalg.matrix_power((chain + np.eye(len(policy))) / 2, 2**14) @ own
        return (1 - self.factor) * np.linalg.solve(np.eye(len(policy)) - self.factor * chain, own)

    def policies(self):
        return map(list, itertools.product(range(self.cost.shape[1]), repeat=len(self.cost)))

    def bounds(self, share):
        """Bounds on each measure, that share of the way from the free optimum to the policy that is least in both."""
        free = min(self.policies(), key=lambda policy: self.rates(policy, self.cost)[0])
        frugal = min(self.policies(), key=lambda policy: self.rates(policy, sum(self.measures.values()))[0])
        return {
            name: float((1 - share) * self.rates(free, amounts)[0] + share * self.rates(frugal, amounts)[0]) + 1e-6
            for name, amounts in self.measures.items()
        }

    def least_within(self, bounds):
        """By the textbook program, written out densely. None if it is infeasible."""
        states, actions = self.cost.shape
        own, start = np.kron(np.eye(states), np.ones(actions)), np.eye(states)[0]
        flow = own - (self.factor or 1.0) * self.chances.reshape(-1, states).T
        if self.factor is None:  # Kallenberg's program, whose second layer carries the start to the closed classes
            equal, right = np.block([[flow, 0 * flow], [own, flow]]), np.append(0 * start, start)
        else:
            equal, right = flow, (1 - self.factor) * start
        cost, *rows = (
            np.pad(table.ravel(), (0, equal.shape[1] - table.size))
            for table in (self.cost, *map(self.measures.get, bounds))
        )
        tight = {"primal_feasibility_tolerance": 1e-10}
        return linprog(cost, rows, list(bounds.values()), equal, right, options=tight).fun


def limits(bounds):
    return [lpmdp.Limit(name, max=bound) for name, bound in bounds.items()]
