"""`solve(robust=True)`: the reference values, the result's claims, `verify`, and what is refused."""

import copy
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import lpmdp
from lpmdp.base import clock
from lpmdp.base.errors import InputError, SolverError
from lpmdp.mdp.model import Values
from lpmdp.robust import nature, policy_iteration
from tests.support import ROOT, Dense, run, run_json, write

MACHINE = ROOT / "data" / "machine"


def machine_transitions(off_by=None, observations=None):
    moves = pd.read_csv(MACHINE / "transitions.csv")
    if observations:
        return moves.assign(count=moves["probability"] * observations).drop(columns="probability")
    width = off_by * (moves["probability"] < 1)
    return moves.assign(low=(moves["probability"] - width).clip(lower=0), high=moves["probability"] + width)


def machine(transitions, objective="discount_factor = 0.9"):
    transitions.to_csv("transitions.csv", index=False)
    write("costs.csv", (MACHINE / "costs.csv").read_text())
    keys = 'kind = "table"\ntransitions = "transitions.csv"\ncosts = "costs.csv"'
    return write("model.toml", f"{keys}\n[objective]\n{objective}\n")


def gamble(maximize=False, **objective):
    """In state "up", "risk" is free and fails with a probability in [0, 0.4], nominally 0.1. "guard" costs 2.

    A failure costs 10 and one repair, and the next state is always "up" or its copy "failed".
    So a policy's cost rate is 2 if it guards, and 10 times the probability of failure if it risks.
    """
    sign = -1 if maximize else 1
    rows = {"transitions": [[0.9, 0.1], [1, 0]], "low": [[0.6, 0], [1, 0]], "high": [[1, 0.4], [1, 0]]}
    return lpmdp.MDP.from_pairs(
        [0, 0, 1, 1],
        sign * np.array([[0, 10], [2, 2]] * 2),
        **{name: np.array(table * 2, dtype=float) for name, table in rows.items()},
        measures={"repairs": np.array([[0, 1], [0, 0]] * 2)},
        states=["up", "failed"],
        actions=["risk", "guard"] * 2,
        maximize=maximize,
        **(objective or {"discount_factor": 0.5}),
    )


def text_of(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    ("uncertainty", "values"),
    [
        ({"off_by": 0.1}, [17189.892134, 18479.228180, 20631.305362, 21470.902921]),
        ({"observations": 16}, [21391.325867, 22667.660275, 24400.894248, 25252.193281]),
        ({"observations": 160}, [16899.539611, 18231.349584, 20408.214625, 21209.585649]),
    ],
)
def test_the_machine_has_its_reference_values(uncertainty, values):
    model = machine(machine_transitions(**uncertainty))
    result = run_json("solve", model, "--robust", "--out", "result.json")
    assert list(result["values"].values()) == pytest.approx(values, abs=1e-6)
    assert result["present_value"] == pytest.approx(values[0], abs=1e-6)
    assert (result["status"], result["optimality"]) == ("optimal", "proved")
    assert result["confidence"] == (0.9 if "observations" in uncertainty else None)
    assert result["nominal_optimum"]["nominal_cost_rate"] == pytest.approx(1494.8554630, abs=1e-7)
    policy = {row["state"]: row["action"] for row in result["policy"]}
    assert result["nominal_cost_rate"] == pytest.approx(lpmdp.evaluate(model, policy).cost_rate, rel=1e-9)
    assert "in the worst case" in run("verify", model, "result.json").stdout


@pytest.mark.parametrize("objective", [{}, {"horizon": 5, "terminal_value": [3, 0, 1, 7]}])
@pytest.mark.parametrize("seed", range(4))
def test_intervals_of_no_width_give_the_plain_answer(seed, objective):
    model = Dense.random(seed, 0.9)
    model.cost[:, 2] = model.cost[:, 0]  # These two actions tie, and both solves must choose the same one.
    model.chances[:, 2] = model.chances[:, 0]
    mdp = model.mdp(low=model.chances, high=model.chances, **objective)
    plain = lpmdp.solve(model.mdp(**objective))
    robust = lpmdp.solve(mdp, robust=True)
    assert robust.policy.equals(plain.policy)
    assert robust.values.tolist() == pytest.approx(plain.values.tolist(), rel=1e-12)
    assert robust.action_values["value"].tolist() == pytest.approx(plain.action_values["value"].tolist(), rel=1e-12)
    assert robust.measures == pytest.approx(plain.measures, rel=1e-12)
    assert [robust.cost_rate, robust.nominal_cost_rate] == pytest.approx([plain.cost_rate] * 2, rel=1e-12)
    assert "gives nothing up" in text_of(robust)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("objective", [{"discount_factor": 0.5}, {"discount_factor": 1, "horizon": 2}])
def test_each_figure_says_whether_it_is_nominal_or_a_worst_case(maximize, objective):
    sign, verb = (-1, "earns -") if maximize else (1, "costs ")
    risk = {"up": "risk", "failed": "risk"}
    solution = lpmdp.solve(gamble(maximize, **objective), robust=True, against=risk)
    assert set(solution.policy["action"]) == {"guard"}
    assert [solution.cost_rate, solution.nominal_cost_rate, solution.bound] == pytest.approx([2 * sign] * 3)
    assert solution.nominal_optimum == pytest.approx({"nominal_cost_rate": sign, "worst_case_cost_rate": 4 * sign})
    assert (solution.against["cost_rate"], solution.against["saving"]) == pytest.approx((4 * sign, 2))
    assert solution.action_values["regret"].tolist()[:2] == pytest.approx([2, 0])
    assert solution.long_run == {}
    text = text_of(solution)
    assert f"In the worst case this policy {verb}2 per period" in text
    assert f"At the nominal probabilities it {verb}2 per period." in text
    assert f"nominal optimum {verb}1 per period at the nominal probabilities, and {4 * sign} per period in its" in text
    assert f"In its own worst case your policy {verb}4 per period, which is 2 per period worse than" in text
    for table in solution._tables():
        assert not {"value", "regret"} & set(table.columns) or table.title == "figures"
    assert lpmdp.verify(gamble(maximize, **objective), solution.to_dict()).passed


def test_a_rule_is_kept_and_nature_moves_the_measures():
    solution = lpmdp.solve(gamble(), [lpmdp.Forbid("guard")], robust=True)
    assert (solution.cost_rate, solution.nominal_cost_rate) == pytest.approx((4, 1))
    assert (solution.measures["repairs"], solution.nominal_measures["repairs"]) == pytest.approx((0.4, 0.1))
    assert solution.nature["worst_case"].tolist() == pytest.approx([0.6, 0.4] * 2)
    assert solution.nature["nominal"].tolist() == pytest.approx([0.9, 0.1] * 2)
    assert "No policy within the rules has a better worst case." in text_of(solution)
    assert lpmdp.verify(gamble(), solution.to_dict()).passed


def test_the_exported_tables_of_an_mdp_verify_its_robust_result():
    lpmdp.export(gamble(), "tables.xlsx")
    assert lpmdp.verify("tables.xlsx", lpmdp.solve(gamble(), robust=True).to_dict()).passed


def test_nature_picks_the_wear_after_each_result_of_a_treatment():
    """A patch mends with probability 1/2. Nature then wears a good asset with the upper Clopper-Pearson bound."""
    model = lpmdp.Condition(
        grades=["good", "bad"],
        wear={"counts": [[10, 0], [0, 5]]},
        operating_cost=[0, 100],
        treatments={"patch": {"cost": 1, "outcomes": {"+1": 0.5, "+0": 0.5}}},
        objective={"discount_factor": 0.9},
    )
    wear = 1 - 0.025**0.1  # Two intervals share the error rate 0.1, and each has two sides.
    from_good = np.array([1 - wear, wear])
    chain = np.array([from_good, (from_good + np.array([0, 1])) / 2])
    solution = lpmdp.solve(model, robust=True)
    assert solution.values.tolist() == pytest.approx(np.linalg.solve(np.eye(2) - 0.9 * chain, [0, 51]), rel=1e-9)
    assert solution.nature["weight"].tolist() == [1, 1, 0.5, 0.5, 0.5]
    assert solution.nominal_cost_rate == 0
    assert lpmdp.verify(model, solution.to_dict()).passed


@pytest.mark.parametrize("seed", range(3))
def test_a_worst_case_of_no_reward_at_all_is_certified(seed):
    random = np.random.default_rng(seed)
    chances = random.dirichlet(np.ones(6), (6, 2))
    rewards = random.integers(0, 2, chances.shape) * (np.arange(6) > 0)  # A move to state 0 never earns anything.
    bounds = {"low": 0 * chances, "high": np.ones_like(chances)}
    mdp = lpmdp.MDP.from_arrays(rewards, chances, **bounds, maximize=True, discount_factor=0.9)
    assert lpmdp.solve(mdp, robust=True).values.tolist() == pytest.approx([0] * 6, abs=1e-12)


def test_intervals_alone_have_a_worst_case_and_no_nominal_figure():
    solution = lpmdp.solve(machine(machine_transitions(0.1).drop(columns="probability")), robust=True)
    assert solution.present_value == pytest.approx(17189.892134, abs=1e-6)
    assert solution.nominal_cost_rate is solution.nominal_optimum is solution.nominal_measures is None
    assert "nominal" not in solution.nature
    assert "there is no nominal figure" in text_of(solution)
    assert lpmdp.verify("model.toml", solution.to_dict()).passed
    policy = solution.policy
    for use in (lpmdp.solve, lambda model: lpmdp.evaluate(model, policy), lambda model: lpmdp.simulate(model, policy)):
        with pytest.raises(InputError, match="robust"):
            use("model.toml")


def test_more_confidence_gives_a_dearer_worst_case_and_diff_says_why():
    model = machine(machine_transitions(observations=160))
    usual, surer = (lpmdp.solve(model, robust=True, confidence=confidence) for confidence in (None, 0.999))
    assert surer.cost_rate > usual.cost_rate
    assert "at least 99.9% confidence" in text_of(surer)
    assert lpmdp.verify(model, surer.to_dict()).passed
    change = text_of(lpmdp.diff(usual, surer))
    assert "The worst-case cost rate rises" in change and "confidence went from 0.9 to 0.999" in change
    with pytest.raises(InputError, match="holds worst-case figures, and the old result holds nominal ones"):
        lpmdp.diff(lpmdp.solve(model), usual)


def test_the_result_is_plain_data_and_saves_in_every_form():
    solution = lpmdp.solve(machine(machine_transitions(observations=16)), robust=True)
    assert pickle.loads(pickle.dumps(solution)).to_dict() == solution.to_dict()
    for ending in ("csv", "xlsx", "html"):
        solution.save(f"result.{ending}")
    assert "worst-case rows" in Path("result.html").read_text(encoding="utf-8")
    assert pd.read_excel("result.xlsx", "nature")["worst_case"].tolist() == pytest.approx(solution.nature["worst_case"])
    assert lpmdp.solve("model.toml", start_from=solution).present_value == pytest.approx(14948.554630, abs=1e-6)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("cost_rate",), 1500.0),
        (("nominal_cost_rate",), 1400.0),
        (("nominal_optimum", "worst_case_cost_rate"), 9000.0),
        (("confidence",), 0.99),
        (("settings", "request", "settings", "confidence"), 0.99),
        (("settings", "request", "settings", "confidence"), "high"),
        (("settings", "request", "name"), "other"),
        (("policy", 1, "action"), "replace"),
        (("nature", 0, "worst_case"), 0.5),
        (("proof", "nature", 0), 0.5),
        (("proof", "nature"), [1.0]),
        (("proof", "occupation", 0), 5.0),
        (("proof", "nominal_pairs", 1), 2),
        (("proof", "nominal_pairs", 1), 99),
    ],
)
def test_verify_finds_an_edit(path, value):
    model = machine(machine_transitions(observations=160))
    saved = part = copy.deepcopy(lpmdp.solve(model, robust=True).to_dict())
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    with pytest.raises(SolverError, match="not verified"):
        lpmdp.verify(model, saved)


def test_a_stopped_solve_gives_its_policys_own_worst_case_and_a_true_bound(monkeypatch):
    monkeypatch.setattr(clock, "out_of_time", lambda: True)
    monkeypatch.setattr(policy_iteration._Steps, "improve_jointly", lambda self, policy: policy)
    solution = lpmdp.solve(gamble(), robust=True)
    monkeypatch.undo()
    assert (solution.status, solution.optimality) == ("stopped", "best-found")
    assert solution.cost_rate == pytest.approx(4)
    assert solution.bound <= 2
    assert "It is not proven best." in text_of(solution)
    assert lpmdp.verify(gamble(), solution.to_dict()).passed


def test_the_nested_iteration_alone_reaches_the_same_values(monkeypatch):
    monkeypatch.setattr(policy_iteration._Steps, "improve_jointly", lambda self, policy: policy)
    solution = lpmdp.solve(machine(machine_transitions(observations=16)), robust=True)
    assert solution.present_value == pytest.approx(21391.325867, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": ["repairs<=1"]}, 'cannot keep limits, such as "repairs".*lpmdp hedge'),
        ({"constraints": ["repairs<=0.5 within 2"]}, "cannot keep limits"),
        ({"exact": True}, "Leave out exact"),
        ({"method": "lp"}, "Leave out the method"),
        ({"confidence": 0.9}, "gives its intervals as low and high. Leave out the confidence"),
        ({"confidence": 90}, "For 90%, write 0.9"),
        ({"against": {"up": {"risk": 0.5, "guard": 0.5}, "failed": "risk"}}, "one action in each state"),
    ],
)
def test_an_option_that_is_not_covered_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        lpmdp.solve(gamble(), robust=True, **options)


def test_the_average_criterion_and_an_exact_verification_are_refused():
    with pytest.raises(InputError, match=r'not criterion = "average"\. Give a discount_factor'):
        lpmdp.solve(gamble(criterion="average"), robust=True)
    with pytest.raises(InputError, match="Leave out exact"):
        lpmdp.verify(gamble(), lpmdp.solve(gamble(), robust=True), exact=True)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("machine", "Add the columns low and high"),
        ("deck-condition", "wear.counts"),
        ("k131", "not the kind replacement. Use lpmdp hedge"),
        ("forklift", "Use lpmdp hedge"),
        ("seal", "needs the state to be seen"),
        (Dense.random(0, 0.9).mdp(), "MDP.from_arrays or MDP.from_pairs low and high"),
    ],
)
def test_a_model_with_no_intervals_is_told_how_to_state_them(model, message):
    with pytest.raises(InputError, match=re.escape(message)):
        lpmdp.solve(model, robust=True)


@pytest.mark.parametrize("varies_by_outcome", [False, True])
def test_the_compiled_loop_solves_natures_problem_as_a_linear_program_does(monkeypatch, varies_by_outcome):
    pytest.importorskip("numba")
    random = np.random.default_rng(0)
    size = 40
    counts = random.integers(0, 30, (size, size)).astype(float)
    counts[np.triu_indices(size, 1)] = np.nan  # The rows have every length from 1 to 40.
    shape = (size, size) if varies_by_outcome else size
    cost = np.broadcast_to(random.random(shape).T, (size, size)).T
    duration = 1 + random.random(shape) if varies_by_outcome else None
    given_cost = cost if varies_by_outcome else cost[:, 0]
    mdp = lpmdp.MDP.from_pairs(range(size), given_cost, counts=counts, duration=duration, discount_rate=0.1)
    values = Values(3.0, random.random(size))
    amounts = cost + np.exp(-0.1 * (1 if duration is None else duration)) * (values.level + values.relative)
    bounds = np.column_stack(mdp.uncertain.bounds(0.9))
    expected = [
        -linprog(-amounts[row, : row + 1], A_eq=np.ones((1, row + 1)), b_eq=[1], bounds=row_bounds).fun
        for row, row_bounds in enumerate(np.split(bounds, mdp.uncertain.first[1:-1]))
    ]
    for is_compiled in (False, True):
        monkeypatch.setattr(nature, "is_worth_compiling", lambda kernel, answer=is_compiled: answer)
        assert values.level + nature.Nature(mdp, 0.9).respond(values) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("varies_by_outcome", [False, True])
def test_backward_induction_agrees_with_policy_iteration(monkeypatch, varies_by_outcome):
    pytest.importorskip("numba")
    random = np.random.default_rng(1)
    state = np.repeat(np.arange(15), random.integers(1, 4, 15))
    counts = random.integers(1, 9, (len(state), 15)).astype(float)
    cost = random.random(counts.shape if varies_by_outcome else len(state))
    mdp = lpmdp.MDP.from_pairs(state, cost, counts=counts, horizon=5, discount_factor=0.9)
    expected = lpmdp.solve(mdp, robust=True)
    monkeypatch.setattr(nature, "is_worth_compiling", lambda kernel: True)
    monkeypatch.setattr(nature, "has_large_stages", lambda mdp: True)
    monkeypatch.delattr(policy_iteration._Steps, "improve_jointly")
    monkeypatch.setattr("lpmdp.checks.robust_bellman._PART_OUTCOMES", 100)
    found = lpmdp.solve(mdp, robust=True)
    assert found.status == "optimal"
    assert found.present_value == pytest.approx(expected.present_value, rel=1e-10)
    assert found.to_dict()["policy"] == expected.to_dict()["policy"]
    assert lpmdp.verify(mdp, found.to_dict()).passed
