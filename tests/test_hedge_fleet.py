"""A fleet's hedge, against a plain linear program with a variable for each asset, period, state and action."""

import csv
import itertools
import json
from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import lpmdp
from lpmdp.hedging.base import Criterion, Goal, Scenarios
from lpmdp.hedging.fleet import FleetHedge
from lpmdp.hedging.work_lists import WorkList
from lpmdp.solving.context import Context
from tests.support import ROOT, run, run_json

CASES = ROOT / "tests" / "cases"
PUMPS = CASES / "twelve-pumps" / "fleet.toml"
MACHINES = CASES / "five-machines" / "fleet.toml"
SHAPE = "classes.1.model.lifetime.shape"
SCALE = "classes.1.model.lifetime.scale"
OPERATING_COST = "classes.1.model.operating_cost"
HEDGE = FleetHedge()


class PlainFleet:
    """A one-class fleet as a linear program. It shares only the class's own MDP with the code under test."""

    def __init__(self, path, settings):
        self.fleet = lpmdp.load(path, settings)
        of_class = {key.removeprefix("classes.1.model."): value for key, value in settings.items() if "model" in key}
        mdp = lpmdp.load(path.parent / self.fleet.classes[0].model, of_class).build()
        with (path.parent / "inventory.csv").open(encoding="utf-8") as file:
            assets = list(csv.DictReader(file))
        self.beta = mdp.objective.factor
        state = mdp.state_of(np.arange(mdp.pair_count))
        self.action = np.array(mdp.actions.texts)[mdp.action_of(np.arange(mdp.pair_count))]
        moves = mdp.kernel.matrix().toarray()
        leaves = np.eye(mdp.state_count)[state]
        periods = self.fleet.periods
        balance = sparse.kron(sparse.eye(periods), leaves.T) - sparse.kron(sparse.eye(periods, k=-1), moves.T)

        costs, spends, starts = [], [], []
        for asset in assets:
            spend = float(asset.get("size", 1)) * mdp.measures["spend"]
            cost = spend + float(asset.get("importance", 1)) * (float(asset.get("size", 1)) * mdp.cost - spend)
            values = np.zeros(mdp.state_count)
            for _ in range(700):
                values = np.minimum.reduceat(cost + self.beta * moves @ values, mdp.first_pair[:-1])
            by_period = np.outer(self.beta ** np.arange(periods), cost)
            by_period[-1] += self.beta**periods * moves @ values
            costs.append(by_period)
            spends.append(np.kron(np.eye(periods), spend))
            starts.append(np.eye(periods * mdp.state_count)[mdp.states.positions[asset.get("state") or asset["age"]]])
        self.cost = np.array(costs)
        self.spend = np.hstack(spends)
        self.budgets = np.array(self.fleet.budgets, dtype=float)
        if self.fleet.carry_over:
            self.spend = self.spend.cumsum(axis=0)
            self.budgets = self.budgets.cumsum()
        self.balance = {"A_eq": sparse.block_diag([balance] * len(assets)), "b_eq": np.concatenate(starts)}

    def solve(self, budgets, actions=()):
        upper = np.ones(self.cost.shape)
        for asset, action in enumerate(actions):
            upper[asset, 0] = self.action == action
        bounds = np.column_stack([np.zeros(upper.size), upper.ravel()])
        return linprog(self.cost.ravel(), self.spend[budgets], self.budgets[budgets], bounds=bounds, **self.balance)

    def optimum(self):
        answer = self.solve(slice(None))
        return (1 - self.beta) * answer.fun if answer.success else None

    def cost_of(self, actions):
        """Return the cost rate of a list of one action for each asset, and whether it keeps every budget."""
        within = self.solve(slice(1, None), actions)
        answer = within if within.success else self.solve(slice(0), actions)
        keeps = within.success and self.spend[0] @ answer.x <= self.budgets[0] * (1 + 1e-9)
        return (1 - self.beta) * answer.fun, bool(keeps)


def as_plan(actions):
    return WorkList(tuple((lot, str(action), 1) for lot, action in enumerate(actions))).to_json()


def choose(nominal, contexts, optima, goal):
    """Choose a list, and return it with the lists that were costed."""
    costed = []

    def cost(plans):
        costed.extend(plans)
        return [HEDGE.cost(context, plans) for context in contexts]

    scenarios = Scenarios(optima, contexts.__getitem__, cost)
    return HEDGE.choose(nominal, HEDGE.solve_nominal(nominal), scenarios, goal), costed


@pytest.mark.parametrize(
    ("path", "settings", "job", "idle"),
    [
        (PUMPS, {SHAPE: 4}, "replace", "keep"),
        (PUMPS, {SHAPE: 1.6, "periods": 3, "budget": 80000}, "replace", "keep"),
        (PUMPS, {"periods": 3, "budget": [90000, 20000, 40000], "carry_over": True}, "replace", "keep"),
        (PUMPS, {"periods": 3, "budget": [150000, 24000, 60000]}, "replace", "keep"),
        (MACHINES, {OPERATING_COST: [0, 2, 9, 30]}, "repair", "nothing"),
    ],
)
def test_a_list_costs_what_a_plain_linear_program_says(path, settings, job, idle):
    plain = PlainFleet(path, settings)
    count = len(plain.cost)
    lists = [[idle] * (count - jobs) + [job] * jobs for jobs in (0, 1, count // 2, count - 1)]
    costings = HEDGE.cost(Context.of(plain.fleet), [as_plan(actions) for actions in lists])
    expected = [plain.cost_of(actions) for actions in lists]
    assert [costing.cost_rate for costing in costings] == pytest.approx([cost for cost, _ in expected], rel=1e-8)
    assert [not costing.broken for costing in costings] == [keeps for _, keeps in expected]
    assert any(costing.broken for costing in costings)


@pytest.mark.parametrize(
    ("path", "settings"), [(PUMPS, {"periods": 3, "budget": [105050, 70000, 70000]}), (MACHINES, {"periods": 6})]
)
def test_a_list_costs_what_solve_says_when_the_list_is_committed(path, settings):
    fleet = lpmdp.load(path, settings)
    context = Context.of(fleet)
    plan = HEDGE.solve_nominal(context).plan
    rows = HEDGE.describe(context, plan, []).decisions["work_list"]
    by_asset = sorted(rows, key=lambda row: row["asset"])
    assert by_asset == sorted(lpmdp.solve(fleet).decisions["work_list"], key=lambda row: row["asset"])
    committed = [{"asset": row["asset"], "period": 1, "action": row["action"]} for row in rows]
    expected = lpmdp.solve(fleet.changed({"committed": committed})).cost_rate
    assert HEDGE.cost(context, [plan])[0].cost_rate == pytest.approx(expected, rel=1e-9)


@cache
def pump_scenarios():
    """Return the nominal fleet, six scenarios with their optima, and every candidate's plain cost in each."""
    common = {"periods": 3, "budget": [105050, 70000, 70000]}
    plains = [
        PlainFleet(PUMPS, {**common, SHAPE: shape, SCALE: scale})
        for shape, scale in itertools.product([1.6, 2.6, 4], [6, 8])
    ]
    nominal = Context.of(lpmdp.load(PUMPS, common))
    contexts = [Context.of(plain.fleet) for plain in plains]
    optima = [HEDGE.solve_scenario(context) for context in contexts]
    candidates = {tuple(optimum.plan["action"]) for optimum in [HEDGE.solve_nominal(nominal), *optima]}
    table = {actions: np.array([plain.cost_of(actions) for plain in plains]) for actions in candidates}
    return nominal, contexts, optima, np.array([plain.optimum() for plain in plains]), table


@pytest.mark.parametrize("confidence", [1, 0.6, 0.3])
@pytest.mark.parametrize("criterion", Criterion)
def test_the_choice_is_the_best_candidate(criterion, confidence):
    nominal, contexts, optima, plain_optima, table = pump_scenarios()
    assert [optimum.cost_rate for optimum in optima] == pytest.approx(plain_optima, rel=1e-8)
    goal = Goal(criterion, confidence)
    objectives = {}
    for actions, rows in table.items():
        costs, keeps = rows.T
        if keeps.sum() >= confidence * 6:
            objectives[actions] = costs.mean() if criterion is Criterion.MEAN else (costs - plain_optima).max()

    chosen, costed = choose(nominal, contexts, optima, goal)
    assert objectives[tuple(chosen.plan["action"])] == pytest.approx(min(objectives.values()), rel=1e-8)
    assert chosen.bound < min(objectives.values())
    assert chosen.optimality == "best-found"
    assert len(costed) < len(table)


def test_a_jobs_share_counts_the_scenarios_that_would_do_it():
    nominal, contexts, optima, _, _ = pump_scenarios()
    chosen, _ = choose(nominal, contexts, optima, Goal())
    description = HEDGE.describe(nominal, chosen.plan, optima)
    replaces = np.array([optimum.plan["action"] for optimum in optima]) == "replace"
    shares = {f"P{lot + 1}": share for lot, share in enumerate(replaces.mean(axis=0)) if share}
    on_list = {f"P{lot + 1}" for lot, action in enumerate(chosen.plan["action"]) if action == "replace"}
    safe = {asset for asset in on_list if shares[asset] >= 0.9}
    jobs = description.decisions["jobs"]
    assert {job["asset"]: job["share"] for job in jobs} == pytest.approx(shares)
    assert {job["asset"] for job in jobs if job["listed"]} == on_list
    assert {job["asset"] for job in jobs if job["safe_bet"]} == safe
    assert description.advice[0] == f"In year 1, do this work: replace ({len(on_list)} assets)."
    assert 0 < len(safe) < len(on_list)
    assert all(f"replace {asset}" in description.advice[1] for asset in safe)
    assert all(f"replace {asset} (" in description.advice[2] for asset in on_list - safe)


def two_parts(first_price, second_price, **keys):
    """Return a made-up fleet of two broken parts, each of which is worth repairing if the budget allows it."""
    classes = []
    for name, price in (("first", first_price), ("second", second_price)):
        model = lpmdp.load(MACHINES.parent / "machine.toml", {"treatments.repair.cost": price})
        classes.append({"name": name, "model": model, "counts": {"broken": 1}})
    return Context.of(lpmdp.Fleet(periods=1, budget=5, classes=classes, objective={"discount_factor": 0.95}, **keys))


def choose_for(contexts, goal):
    return choose(contexts[0], contexts, [HEDGE.solve_scenario(context) for context in contexts], goal)[0]


def test_a_list_is_built_if_no_scenarios_own_keeps_the_limits_everywhere():
    contexts = [two_parts(4, 6), two_parts(6, 4)]
    chosen = choose_for(contexts, Goal())
    assert chosen.plan["action"] == ["nothing", "nothing"]
    assert "built to keep them" in chosen.warnings[0]
    assert sorted(choose_for(contexts, Goal(confidence=0.5)).plan["action"]) == ["nothing", "repair"]


def test_limits_that_no_list_keeps_everywhere_are_refused_with_a_confidence_that_works():
    constraints = [{"measure": "spend", "min": 3}]
    contexts = [two_parts(*prices, constraints=constraints) for prices in [(4, 6), (6, 4), (4, 7)]]
    with pytest.raises(lpmdp.InfeasibleError, match=r"No work list in whole assets .* --confidence 0.666\."):
        choose_for(contexts, Goal())
    assert choose_for(contexts, Goal(confidence=0.666)).plan["action"] == ["repair", "nothing"]


def test_the_command_reports_a_list_that_verifies_until_it_is_edited(tmp_path):
    saved = run_json("hedge", PUMPS, "--vary", f"{SHAPE}=1.6,4", "--vary", f"{SCALE}=6,8", "--jobs", 1)
    by_asset = {row["asset"]: row["action"] for row in saved["decisions"]["work_list"]}
    actions = [by_asset[f"P{number}"] for number in range(1, 13)]
    costs, keeps = zip(*(PlainFleet(PUMPS, row["values"]).cost_of(actions) for row in saved["scenarios"]), strict=True)
    assert saved["mean_cost_rate"] == pytest.approx(np.mean(costs), rel=1e-8)
    assert all(keeps)
    assert lpmdp.verify(PUMPS, saved).passed

    saved["decisions"]["jobs"][-1]["share"] = 1.0
    (tmp_path / "edited.json").write_text(json.dumps(saved), encoding="utf-8")
    run("verify", PUMPS, "edited.json", status=4)


def test_a_scenario_whose_limits_cannot_be_met_is_counted_and_has_no_list():
    vary = {"budget": [60000, 90000, 120000]}
    with pytest.raises(lpmdp.InfeasibleError, match=r"in 1 of them the limits cannot be met .* --confidence 0.666\."):
        lpmdp.hedge(PUMPS, vary=vary, jobs=1)
    hedged = lpmdp.hedge(PUMPS, vary=vary, confidence=0.666, jobs=1)
    assert hedged.counts["infeasible"] == 1
    assert hedged.decisions["scenarios_with_work_list"] == 2


def test_a_lot_is_the_same_though_its_state_has_another_name_in_each_scenario():
    turbines = {"name": "turbines", "model": "turbine-age", "counts": {0: 2, 14.3: 3}}
    fleet = lpmdp.Fleet(periods=1, time_unit="year", classes=[turbines], objective={"interest": 0.05})
    hedged = lpmdp.hedge(fleet, vary={"classes.1.steps": [2, 4]}, jobs=1)
    assert [(job["assets"], job["share"]) for job in hedged.decisions["jobs"]] == [(3, 1.0)]
    with pytest.raises(lpmdp.InputError, match="do not all have the model's own assets"):
        lpmdp.hedge(fleet, vary={"classes.1.counts.0": [2, 3]}, jobs=1)


@pytest.mark.parametrize(
    ("settings", "vary"), [({"confidence": 0.9}, {SHAPE: [2, 3]}), ({}, {"confidence": [0.8, 0.9]})]
)
def test_a_fleets_own_confidence_is_refused(settings, vary):
    with pytest.raises(lpmdp.InputError, match="Delete that key"):
        lpmdp.hedge(lpmdp.load(PUMPS, settings), vary=vary, jobs=1)
