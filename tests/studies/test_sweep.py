import os
import pickle
import time
from contextlib import closing
from pathlib import Path

import pytest
from pytest import approx

import lpmdp
from lpmdp.base import clock
from lpmdp.base.workers import Processes
from lpmdp.studies.sweep import running
from tests.support import run, run_json, solved

RATES = {"wear_rate": [0.4, 0.5, 0.6]}


def costs(sweep):
    return [row["cost_rate"] for row in sweep.rows]


def test_one_key_at_a_time():
    rows = run_json(
        "sweep", "forklift", "--vary", "wear_rate=0.499:0.501:3", "--vary", "intervals=[0.5],[0.25,0.5,0.75]"
    )["rows"]
    assert [row["cost_rate"] for row in rows[3:]] == approx([1765.67412, 1466.88242])
    assert rows[1]["elasticity"] == approx((rows[2]["cost_rate"] - rows[0]["cost_rate"]) / 0.002 * 0.5 / 1466.88242)
    assert [row["wear_rate"] for row in rows] == [0.499, 0.5, 0.501, 0.5, 0.5]
    assert [row["policy_number"] for row in rows] == [1, 1, 1, 2, 1]


def test_a_grid():
    sweep = lpmdp.sweep("k131", {"price": [1500, 2500], "survival": "conditional,unconditional"}, grid=True)
    expected = [solved("k131", {"price": row["price"], "survival": row["survival"]}).cost_rate for row in sweep.rows]
    assert costs(sweep) == expected and len(set(expected)) == 4


def test_a_change_of_policy_is_located():
    sweep = lpmdp.sweep("k131", "price=1904,2600", locate=True)
    change = sweep.changes[0]
    assert change["to"] - change["from"] < 0.02 and "age 9: replace to keep" in change["change"]
    assert [solved("k131", {"price": change[end]}).decisions["replace_at"] for end in ("from", "to")] == [9, 10]


def test_a_point_that_fails_is_a_row_with_its_reason():
    rows = lpmdp.sweep("forklift", {"wear_rate": [-1, 0.5, 5]}, [lpmdp.Budget(700)]).rows
    assert [row["status"] for row in rows] == ["failed", "optimal", "infeasible"]
    assert "wear_rate is -1" in rows[0]["reason"] and "least possible spend" in rows[2]["reason"]


@pytest.mark.parametrize(
    ("vary", "said"), [("wear_rat=1,2", "Did you mean"), ("wear_rate=1:2", "LO:HI:COUNT"), ("wear_rate", "no values")]
)
def test_bad_keys_are_refused(vary, said):
    assert said in run("sweep", "forklift", "--vary", vary, status=2).stderr


def test_an_interrupted_sweep_resumes(monkeypatch):
    calls, solve = [], running.pipeline.run

    def interrupted_once(context, *arguments):
        calls.append(context.problem.wear_rate)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return solve(context, *arguments)

    monkeypatch.setattr(running.pipeline, "run", interrupted_once)
    run("sweep", "forklift", "--vary", "wear_rate=0.3,0.4,0.6", "--jobs", 1, status=130)
    assert lpmdp.sweep(lpmdp.load("forklift", {"fuel_cost": 1}), "wear_rate=0.3", jobs=1).resumed == 0
    calls[3:] = []
    sweep = lpmdp.sweep("forklift", "wear_rate=0.3,0.4,0.6", jobs=1)
    assert (calls, sweep.resumed) == ([0.5, 0.3, 0.4, 0.4, 0.6], 2)
    assert costs(sweep)[0] == solved("forklift", {"wear_rate": 0.3}).cost_rate
    assert not list(Path(".cache/lpmdp").iterdir())


def test_on_two_processes():
    assert costs(lpmdp.sweep("forklift", RATES, jobs=2)) == approx(costs(lpmdp.sweep("forklift", RATES, jobs=1)))


def test_on_a_local_dask_cluster():
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", **loopback
    ) as cluster:
        sweep = lpmdp.sweep("forklift", RATES, scheduler=cluster.scheduler_address)
        assert cluster.scheduler.n_tasks == 4
    assert costs(sweep) == approx(costs(lpmdp.sweep("forklift", RATES, jobs=1)))


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["bridge-fleet", "--vary", "classes.1.model.prize=80,120"], 2),
        (["forklift", "--vary", "wear_rate=5,6", "--budget", 700], 3),
        (["forklift", "--vary", "wear_rate=0.4,0.6", "--time-limit", 1e-9], 4),
    ],
)
def test_a_sweep_with_no_solved_point_is_an_error(arguments, status):
    assert "the same" not in run("sweep", *arguments, status=status).output


def test_only_solved_points_are_said_to_share_a_policy():
    def summary(vary):
        return str(lpmdp.sweep("forklift", vary))

    assert "the same at every point" in summary("wear_rate=0.5,0.501")
    assert "the same at the 2 points that were solved" in summary("wear_rate=-1,0.5,0.501")
    assert "the same" not in summary("wear_rate=-1,0.5")
    assert "the same" not in summary(["wear_rate=0.5", "intervals=[0.5]"])


def test_a_search_is_only_the_best_found():
    sweep = lpmdp.sweep("pm-periodic", {"name": ["a"]})
    assert sweep.rows[0]["optimality"] == "best-found"
    assert "best found" in str(sweep)
    assert "optimal" not in str(sweep)


def test_it_pickles_with_a_rule_that_is_a_function():
    sweep = lpmdp.sweep("k131", "price=1904,2600", [lpmdp.Forbid("replace", states=lambda age: str(age) == "1")])
    assert pickle.loads(pickle.dumps(sweep)).to_dict() == sweep.to_dict()


def test_points_that_the_time_limit_cuts_off_are_counted_and_not_kept(monkeypatch):
    solve = running.pipeline.run

    def use_up_the_time(context, *arguments):
        if context.problem.wear_rate == 0.4:
            patches.setattr(clock, "seconds_left", lambda: 0.0)
        return solve(context, *arguments)

    arguments = "sweep", "forklift", "--vary", "wear_rate=0.3,0.4,0.6", "--jobs", 1, "--time-limit", 1000
    with monkeypatch.context() as patches:
        patches.setattr(running.pipeline, "run", use_up_the_time)
        first = run_json(*arguments, status=4)
    assert [row["status"] for row in first["rows"]] == ["optimal", "stopped", "stopped"]
    assert (first["cut_off"], first["rows"][1]["cost_rate"]) == (2, None)
    again = run_json(*arguments)
    assert (again["resumed"], again["cut_off"]) == (2, 0)
    assert again["rows"][1]["cost_rate"] == approx(solved("forklift", {"wear_rate": 0.4}).cost_rate)


def test_with_no_home_folder(monkeypatch):
    def no_home():
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setattr(Path, "home", no_home)
    assert costs(lpmdp.sweep("forklift", "wear_rate=0.5")) == approx([1466.88242])


def test_a_worker_that_dies_loses_only_its_own_point():
    def square_or_die(number, seconds):
        if number == 2:
            os._exit(1)
        return number * number

    with closing(Processes(2)) as processes:
        assert dict(processes.run(square_or_die, [1, 2, 3, 4])) == {1: 1, 2: None, 3: 9, 4: 16}


def test_the_time_limit_ends_workers_that_never_look_at_the_clock():
    with closing(Processes(2)) as processes, clock.limited_to(0.2):
        assert list(processes.run(lambda point, seconds: time.sleep(3600), [1, 2, 3])) == []
