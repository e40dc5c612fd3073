"""The scenarios of a hedge: their distribution, their models, and running work on them. All records are made up."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import linalg, stats

import lpmdp
from lpmdp.base import clock
from lpmdp.fitting.likelihood import Estimates
from lpmdp.fitting.sampling import Sampler
from lpmdp.hedging.importance import rank_by_importance
from lpmdp.hedging.running import ScenarioRunner
from lpmdp.problems.inputs import records
from lpmdp.studies.scenarios import scenario_source
from tests.support import ROOT

VAN = "van-from-records"
UNIT = {"price": 10, "upkeep": 1, "failure_cost": 30, "max_age": 12, "objective": {"interest": 0.05}}
GRADES = {
    "operating_cost": [0, 2, 9],
    "treatments": {"renew": {"cost": 20, "restores_to": "1"}},
    "objective": {"interest": 0.05},
}
DRAWS = 2000
# A sample's mean, spread or correlation, in standard units, has a standard error of at most 1 / √DRAWS.
SAMPLING_ERROR = 4 / np.sqrt(DRAWS)


def lives(count=60):
    random = np.random.default_rng(1)
    year = random.uniform(1990, 2010, count)
    time = 8 * (random.exponential(size=count) / np.exp(0.1 * (year - 2000))) ** (1 / 3)
    return pd.DataFrame({"time": time, "event": 1, "built": year, "mode": random.choice(["seal", "shaft"], count)})


def surveys():
    random = np.random.default_rng(3)
    rows = []
    for unit in range(40):
        changes = np.cumsum(random.exponential(3 + 3 * (unit % 2), 2))
        rows += [(unit, time, 1 + np.sum(changes < time), 50 + unit % 2) for time in (0, 2, 4, 6)]
    return pd.DataFrame(rows, columns=["unit", "time", "level", "built"])


def repairs():
    random = np.random.default_rng(4)
    rows = []
    for unit in range(30):
        ages = 10 * np.sqrt(random.random(random.poisson(4 * random.gamma(1.5, 1 / 1.5))))
        rows += [*((f"u{unit}", age, 1) for age in np.sort(ages)), (f"u{unit}", 10, 0)]
    return pd.DataFrame(rows, columns=["unit", "time", "event"])


def weibull(**options):
    return {"records": lives(), "distribution": "weibull", "time": "time", **options}


def optimum(context):
    return context.optimum().plan.cost_rate


def as_matrix(scenarios):
    return np.array([list(scenario.values.values()) for scenario in scenarios])


def assert_moments(sample, mean, covariance):
    spread = np.sqrt(covariance.diagonal())
    standardised = (sample - mean) / spread
    assert standardised.mean(axis=0) == approx(0, abs=SAMPLING_ERROR)
    assert standardised.std(axis=0) == approx(1, abs=SAMPLING_ERROR)
    assert np.corrcoef(standardised.T) == approx(covariance / np.outer(spread, spread), abs=SAMPLING_ERROR)


# The distribution of the draws.


def test_draws_have_the_covariances_of_the_fits_and_fits_are_independent():
    """The covariances come from the textbook: the Weibull's observed information, and s² (XᵀX)⁻¹."""
    time = lives()["time"].to_numpy()
    age = np.arange(12.0)
    cost = 1 + 0.4 * age + np.random.default_rng(0).normal(0, 0.3, 12)
    upkeep = {"records": pd.DataFrame({"age": age, "cost": cost}), "form": "linear"}
    source = scenario_source(lpmdp.Replacement(**UNIT | {"lifetime": weibull(), "upkeep": upkeep}))
    assert list(source.nominal_values) == ["lifetime.shape", "lifetime.scale", "upkeep.b0", "upkeep.b1"]

    shape, _, scale = stats.weibull_min.fit(time, floc=0)
    log_hazard = shape * np.log(time / scale)
    cross = -shape * np.sum(log_hazard * np.exp(log_hazard))
    information = [[60 + np.sum(log_hazard**2 * np.exp(log_hazard)), cross], [cross, 60 * shape**2]]
    line, line_covariance = np.polyfit(age, cost, 1, cov=True)
    covariance = np.zeros((4, 4))
    covariance[:2, :2] = np.linalg.inv(information)
    covariance[2:, 2:] = line_covariance[::-1, ::-1]

    sample = as_matrix(source.scenarios(DRAWS, 0))
    sample[:, :2] = np.log(sample[:, :2])
    assert_moments(sample, [np.log(shape), np.log(scale), *line[::-1]], covariance)


MODELS = {
    "causes": lambda: lpmdp.Replacement(lifetime=weibull(cause="mode"), **UNIT),
    "lognormal": lambda: lpmdp.Replacement(lifetime=weibull(distribution="lognormal"), **UNIT),
    "frailty": lambda: lpmdp.Replacement(lifetime={"records": repairs(), "frailty": True}, **UNIT),
    "wear": lambda: lpmdp.Condition(wear={"records": surveys()}, **GRADES),
    "wear with covariates": lambda: lpmdp.Condition(wear={"records": surveys(), "covariates": {"built": 51}}, **GRADES),
    "life ratio": lambda: lpmdp.load(
        "turbine-age",
        {
            "lifetime": {
                "records": ROOT / "tests" / "cases" / "records" / "shrinking-lives.csv",
                "distribution": "weibull",
                "life": "life",
            },
            "life_ratio": None,
        },
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_sort_of_fit_is_drawn_with_its_covariance_and_reaches_the_model(name):
    source = scenario_source(MODELS[name]())
    (fitted,) = source.context.problem._origin.fitted.values()
    estimates = fitted.fit._ranked[0]
    sampler = Sampler(estimates)
    random = np.random.default_rng(0)
    sample = np.array([sampler.draw(random) for _ in range(DRAWS)])
    sample[:, estimates.logged] = np.log(sample[:, estimates.logged])
    assert_moments(sample, estimates.point, estimates.covariance)

    (drawn,) = pickle.loads(pickle.dumps(source.scenarios(1, 0)))
    (central,) = source.restore([source.nominal_values])
    nominal = optimum(source.context)
    assert optimum(central.context()) == approx(nominal, rel=1e-9)
    assert optimum(drawn.context()) != approx(nominal, rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"shape": 3}, {"repairs": True, "unit": "unit"}])
def test_the_draws_for_a_unit_do_not_depend_on_where_a_covariate_has_its_zero(options):
    def costs(zero):
        table = lives().assign(built=lambda table: table["built"] - zero, unit=range(60))
        lifetime = weibull(records=table, covariates=["built"], **options)
        source = scenario_source(lpmdp.Replacement(lifetime=lifetime, covariates={"built": 2005 - zero}, **UNIT))
        return [optimum(scenario.context()) for scenario in source.scenarios(4, 0)]

    assert costs(0) == approx(costs(2000), rel=1e-3)


@pytest.mark.parametrize("misread", [{}, {"misread": ["1:2", "3:1"]}])
def test_rates_that_vanish_leave_the_others_their_own_uncertainty(misread):
    def draws(moves, options):
        source = scenario_source(lpmdp.Condition(wear={"records": surveys(), "moves": moves, **options}, **GRADES))
        return source.scenarios(1, 0)[0].values, source.warnings(), source.context.problem._origin.fitted["wear"].fit

    plain_values, _, plain = draws(["1:2", "2:3"], {})
    values, warnings, fit = draws(["1:2", "2:3", "1:3", "2:1"], misread)
    assert values.keys() == plain_values.keys()
    assert "do not determine the rate from 1 to 3" in warnings[0]
    for move, error in plain.standard_errors["rates"].items():
        assert fit.standard_errors["rates"][move] == approx(error, rel=1e-2)


def test_a_fixed_parameter_is_not_drawn():
    source = scenario_source(lpmdp.Replacement(lifetime=weibull(shape=2.5), **UNIT))
    (scenario,) = source.scenarios(1, 0)
    assert list(scenario.values) == ["lifetime.scale"]
    assert scenario.problem().lifetime.shape == 2.5
    assert scenario.problem().lifetime.scale == scenario.values["lifetime.scale"]


def test_draws_stay_valid_and_say_what_they_leave_out():
    names = ["flat", "vague", "share"]
    logged = np.array([True, True, False])
    estimates = Estimates("", names, np.array([-20, 0, 0.9]), np.diag([1e4, 9, 1]), logged, 0, 3, shares=~logged)
    sampler = Sampler(estimates)
    random = np.random.default_rng(0)
    sample = np.array([sampler.draw(random) for _ in range(200)])
    assert sample.min(axis=0) == approx([np.exp(-20), np.exp(-5), 0], abs=0)
    assert sample.max(axis=0) == approx([np.exp(-20), np.exp(5), 1], abs=0)
    left_out, cut_short = sampler.warnings()
    assert "do not determine flat," in left_out
    assert "say little about vague," in cut_short


COUNTS = [[6, 2, 0], [np.nan, 3, 1], [np.nan, np.nan, 4]]
PLAIN = {"objective": {"interest": 0.05}}


def counted_condition(wear=None, **keys):
    wear = wear or {"counts": [[6, 2, 0], [0, 3, 1], [0, 0, 4]]}
    return lpmdp.Condition(grades=["1", "2", "3"], wear=wear, **GRADES | keys)


def counted_table(**keys):
    rows = [(state, "run", after, COUNTS[state][after]) for state in range(3) for after in range(state, 3)]
    transitions = pd.DataFrame([*rows, (2, "renew", 0, 1)], columns=["state", "action", "next_state", "count"])
    costs = pd.DataFrame({"state": [0, 1, 2, 2], "action": ["run"] * 3 + ["renew"], "cost": [0, 2, 9, 20]})
    return lpmdp.Table(**PLAIN | {"transitions": transitions, "costs": costs} | keys)


def drawn_matrix(scenario):
    """Read the matrix of wear from a scenario's five probabilities."""
    good, worn, failed, stays, fails = scenario.values.values()
    return [[good, worn, failed], [0, stays, fails], [0, 0, 1]]


@pytest.mark.parametrize("model", [counted_condition, counted_table])
def test_counts_are_drawn_from_their_dirichlet_posterior(model):
    source = scenario_source(model())
    assert list(source.nominal_values.values()) == approx([0.75, 0.25, 0, 0.75, 0.25])
    rows = [stats.dirichlet(np.array([6, 2, 0]) + 1 / 3), stats.dirichlet(np.array([3, 1]) + 1 / 2)]
    covariance = linalg.block_diag(*(row.cov() for row in rows))
    assert_moments(as_matrix(source.scenarios(DRAWS, 0)), np.concatenate([row.mean() for row in rows]), covariance)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"objective": {"interest": 0.05, "horizon": 4}},
        {"rules": [{"forbid": "renew", "states": ["2"]}], "measures": {"noise": {"states": [1, 2, 4], "price": 1}}},
        {"chances": [{"states": ["3"], "within": 3, "max": 0.99}]},
    ],
)
def test_a_draw_of_counts_is_the_model_with_those_probabilities(keys):
    (scenario,) = pickle.loads(pickle.dumps(scenario_source(counted_condition(**keys)).scenarios(1, 0)))
    written = counted_condition({"matrix": drawn_matrix(scenario)}, **keys)
    assert lpmdp.solve(scenario.problem()).cost_rate == approx(lpmdp.solve(written).cost_rate, rel=1e-10)


@pytest.mark.parametrize("is_object", [False, True])
def test_a_draw_of_counts_reaches_a_table_an_mdp_and_a_fleet(is_object):
    model = counted_table().build() if is_object else counted_table()
    (scenario,) = scenario_source(model).scenarios(1, 0)
    assert scenario.context().mdp().kernel.matrix().toarray()[:3] == approx(np.array(drawn_matrix(scenario)))

    classes = [{"name": name, "model": model, "counts": {0: 1}} for name in ("north", "south")]
    (in_fleet,) = pickle.loads(
        pickle.dumps(scenario_source(lpmdp.Fleet(periods=2, classes=classes, **PLAIN)).scenarios(1, 0))
    )
    assert list(in_fleet.values.values()) == list(scenario.values.values())
    assert optimum(in_fleet.context()) == approx(2 * optimum(scenario.context()), rel=1e-9)


def test_saved_probabilities_that_do_not_add_up_give_no_model():
    source = scenario_source(counted_table())
    (scenario,) = source.restore([dict.fromkeys(source.nominal_values, 0.5)])
    with pytest.raises(lpmdp.InputError, match="do not add up to 1"):
        scenario.problem()


def test_intervals_and_mdp_objects_are_told_what_to_do():
    transitions = counted_table().transitions.assign(probability=[0.75, 0.25, 0, 0.75, 0.25, 1, 1], low=0, high=1)
    with pytest.raises(lpmdp.InputError, match="solve --robust"):
        scenario_source(counted_table(transitions=transitions.drop(columns="count")))
    with pytest.raises(lpmdp.InputError, match="counts= in place"):
        scenario_source(lpmdp.load("machine").build())


def test_a_seed_fixes_the_draws_and_fresh_ones_are_others():
    source = scenario_source(VAN)
    first = as_matrix(source.scenarios(5, 7))
    assert np.array_equal(as_matrix(source.scenarios(9, 7))[:5], first)
    for others in (source.fresh(5, 7), source.scenarios(5, 8), source.fresh(5, 6)):
        assert not np.isin(as_matrix(others), first).any()


@pytest.mark.parametrize(("draws", "seed"), [(0, 0), (2.5, 0), (10**9, 0), (True, 0), (5, -1), (5, 0.5)])
def test_a_bad_number_of_draws_or_seed_is_refused(draws, seed):
    with pytest.raises(lpmdp.InputError, match="Give a whole number"):
        scenario_source(VAN).scenarios(draws, seed)


# The scenarios' models.


def test_saved_values_give_the_same_model_with_no_further_fit(monkeypatch):
    source = scenario_source(VAN, constraints=["spend<=100"])
    scenarios = source.scenarios(2, 0)
    monkeypatch.setattr(records, "_fit", lambda *_: pytest.fail("a draw must not fit the records again"))
    saved = json.loads(json.dumps([scenario.values for scenario in scenarios], sort_keys=True))
    restored = pickle.loads(pickle.dumps(source.restore(saved)))
    for values, scenario in zip(saved, restored, strict=True):
        lifetime = {"distribution": "weibull", "shape": values["lifetime.shape"], "scale": values["lifetime.scale"]}
        upkeep = {"polynomial": [values[f"upkeep.b{power}"] for power in range(3)]}
        written = lpmdp.load(VAN, {"lifetime": lifetime, "upkeep": upkeep})
        assert np.array_equal(scenario.context().mdp().cost, written.build().cost)
        assert [limit.max for limit in scenario.context().limits] == [100]
    with pytest.raises(ValueError, match=r"disagree about \"price\""):
        source.restore([saved[0] | {"price": 1}])


def test_classes_with_one_fit_take_one_draw_and_others_their_own():
    other = lpmdp.Replacement(lifetime=weibull(), **UNIT)
    classes = [
        {"name": "old", "model": VAN, "counts": {5: 2}},
        {"name": "dear", "model": VAN, "settings": {"price": 50}, "counts": {1: 2}},
        {"name": "pumps", "model": other, "counts": {3: 1}},
    ]
    source = scenario_source(lpmdp.Fleet(periods=2, classes=classes, objective={"interest": 0.05}))
    (scenario,) = pickle.loads(pickle.dumps(source.scenarios(1, 0)))
    assert {name.partition(".")[0] for name in scenario.values} == {"old", "pumps"}
    old, dear, pumps = (part for _, _, part in scenario.problem()._parts())
    assert old.lifetime.shape == dear.lifetime.shape == scenario.values["old.lifetime.shape"]
    assert pumps.lifetime.shape == scenario.values["pumps.lifetime.shape"]
    assert (old.price, dear.price) == (36, 50)


def test_a_class_that_is_fitted_again_for_each_asset_is_refused():
    inventory = pd.DataFrame({"asset": ["A", "B"], "state": [1, 4], "life": [5, 9]})
    vans = {"name": "vans", "model": VAN, "inventory": inventory, "per_asset": {"lifetime.scale": "life"}}
    fleet = lpmdp.Fleet(periods=2, classes=[vans], **PLAIN)
    with pytest.raises(lpmdp.InputError, match=r"vans\.lifetime\.scale is given for each asset"):
        scenario_source(fleet)
    assert "the fit of vans.lifetime" in scenario_source(fleet, "classes.1.model.price=30,40").warnings()[0]


def test_a_grid_has_every_combination():
    source = scenario_source("k131", ["price=1800,2000", "lifetime.shape=2:3:3"])
    problems = [scenario.problem() for scenario in source.scenarios()]
    expected = [(price, shape) for price in (1800, 2000) for shape in (2, 2.5, 3)]
    assert [(problem.price, problem.lifetime.shape) for problem in problems] == expected
    assert source.nominal_values == {"price": 1904, "lifetime.shape": 2.74}
    assert source.fresh() == source.warnings() == []
    assert "leave out the uncertainty of the fit of lifetime" in scenario_source(VAN, "price=30,40").warnings()[0]
    with pytest.raises(lpmdp.InputError, match="prize"):
        scenario_source("k131", "prize=1,2")


def test_a_function_gives_scenarios_by_its_arguments_or_by_its_fits():
    def van(price=36):
        return lpmdp.load(VAN, {"price": price})

    assert [scenario.problem().price for scenario in scenario_source(van, {"price": [30, 40]}).scenarios()] == [30, 40]
    assert scenario_source(van).nominal_values == scenario_source(VAN).nominal_values
    with pytest.raises(lpmdp.InputError, match="no default for price"):
        scenario_source(lambda price: van(price), {"price": [30, 40]})


@pytest.mark.parametrize(
    "name",
    ["bearing", "bridge-fleet", "deck-condition", "forklift", "k131", "machine", "pm-periodic", "pump-station", "seal"],
)
def test_a_model_with_nothing_uncertain_gets_advice_that_works(name):
    with pytest.raises(lpmdp.InputError, match="nothing in the model is uncertain") as raised:
        scenario_source(name)
    key, values = re.search(r"--vary (\S+)=(\S+)\.$", str(raised.value)).groups()
    if key.endswith("transitions"):
        assert "a column count" in str(raised.value)
        return
    assert "records = " in str(raised.value)
    for scenario in scenario_source(name, f"{key}={values}").scenarios():
        assert scenario.problem()._value_of(key) == scenario.values[key]


# Running work on the scenarios.


def test_a_hedge_does_not_depend_on_the_workers(monkeypatch):
    """The scenarios travel in batches of unequal sizes, and the one that fails must keep its place."""
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("lpmdp.hedging.running._TARGET_BATCH_COUNT", 3)

    def draw(**workers):
        return lpmdp.hedge(VAN, draws=7, seed=1, **workers).to_dict()

    def vary(**workers):
        return lpmdp.hedge(VAN, vary={"price": [20, -1, 50]}, criterion="regret", **workers).to_dict()

    drawn = draw(jobs=1)
    varied = vary(jobs=1)
    assert [row["status"] for row in varied["scenarios"]] == ["solved", "failed", "solved"]
    assert draw(jobs=2) == drawn
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=False, protocol="tcp://", **loopback
    ) as cluster:
        assert draw(scheduler=cluster.scheduler_address) == drawn
        assert vary(scheduler=cluster.scheduler_address) == varied
        assert cluster.scheduler.n_tasks > 1


def test_each_failure_is_an_outcome_with_its_reason():
    errors = [None, lpmdp.InfeasibleError("a"), lpmdp.SolverError("b"), MemoryError(), OverflowError("c")]

    def work(error):
        if error:
            raise error
        return 1

    outcomes = ScenarioRunner().map_items(work, errors)
    assert [outcome.status for outcome in outcomes] == ["done", "infeasible", "failed", "failed", "failed"]
    assert [outcome.value for outcome in outcomes] == [1, None, None, None, None]
    assert all(outcome.reason for outcome in outcomes[1:])


def test_the_time_limit_leaves_stopped_outcomes(monkeypatch):
    def work(number):
        if number == 1:
            monkeypatch.setattr(clock, "seconds_left", lambda: 0.0)
        return number

    assert [outcome.status for outcome in ScenarioRunner().map_items(work, range(3))] == ["done", "stopped", "stopped"]


def test_a_worker_that_dies_loses_only_the_item_that_killed_it(monkeypatch):
    def run(self, work, tasks):
        return ((task, None if 5 in dict(task.batch) else work(task, 60)) for task in tasks)

    monkeypatch.setattr("lpmdp.base.workers.Processes.run", run)
    outcomes = ScenarioRunner(2).map_items(abs, range(100))
    assert [outcome.value for outcome in outcomes] == [None if number == 5 else number for number in range(100)]
    assert "killed" in outcomes[5].reason


# Which quantity matters most.


def test_importance_on_a_grid_is_the_exact_share_of_variance():
    values = [{"a": a, "b": b, "c": c} for a in (-1, 1) for b in (-1, 1) for c in ("x", "y")]
    figures = [point["a"] + 2 * point["b"] + point["a"] * point["b"] for point in values]
    shares = rank_by_importance(values, figures, is_drawn=False)
    assert list(shares) == ["b", "a", "c"]
    assert shares == approx({"b": 4 / 6, "a": 1 / 6, "c": 0})
    assert rank_by_importance(values, [3.0] * 7 + [None], is_drawn=False) == {}


def test_importance_of_draws_finds_an_effect_that_has_no_correlation():
    """For x uniform on (−1, 1), Var(x) = 1/3 and Var(3x²) = 4/5."""
    sample = np.random.default_rng(0).uniform(-1, 1, (DRAWS, 3))
    values = [dict(zip("abc", row, strict=True)) for row in sample]
    figures = sample[:, 0] + 3 * sample[:, 1] ** 2
    assert rank_by_importance(values, figures, is_drawn=True) == approx({"b": 12 / 17, "a": 5 / 17, "c": 0}, abs=0.05)
    assert rank_by_importance(values[:9], figures[:9], is_drawn=True) == {}
