import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from pytest import approx

import lpmdp
from tests.support import BUNDLED, bundled, run, run_json, table_model, write


def test_the_forklift_on_one_screen():
    lines = run("solve", "forklift").stdout.splitlines()
    assert "1,467 USD a year" in lines[7] and len(lines) <= 30
    assert "  levels 3-6: minimal, inspect after 3 months" in lines
    assert sum(": passed" in line for line in lines) == 2


def test_json_has_the_members_of_the_interface():
    result = run_json("solve", "forklift", "--set", "objective.criterion=average", "--set", "inspection.cost=100")
    assert (result["format"], result["kind"], result["status"], result["method"]) == (1, "inspection", "optimal", "lp")
    assert result["present_value"] is None and result["long_run"]["cost_rate"] == result["cost_rate"]
    assert result["policy"][1] == {"state": "1", "action": "minimal", "interval": 0.75, "probability": 1}
    assert "value_iteration" not in run_json("solve", "machine", "--no-cross-check")["checks"]


@pytest.mark.parametrize("name", BUNDLED)
def test_a_copy_solves_as_the_bundled_model_does(name):
    run("init", name, "mine")
    assert lpmdp.solve(f"mine/{name}.toml").cost_rate == bundled(name).cost_rate
    assert name in run("examples").stdout


def test_init_does_not_write_over_an_edit():
    write("forklift.toml", "mine")
    run("init", "forklift", status=2)
    assert Path("forklift.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["forklfit"], 'Did you mean "forklift"'),
        (["forklift", "--set", "wear_rat=1"], 'forklift.toml: unknown key "wear_rat". Did you mean "wear_rate"?'),
        (["forklift", "--set", "kind=inspect"], 'Did you mean "inspection"'),
        (["forklift", "--limit", "failure<=1"], 'Did you mean "failures"'),
        (["forklift", "--set", "objective.start=11"], 'unknown state "11"'),
        (["forklift", "--set", "objective.discount_factor=1"], 'set a horizon, or use criterion = "average"'),
        (["forklift", "--set", "efficiency_loss=0.2"], "no efficiency at level 9"),
        (["forklift", "--set", "intervals=[0.5, 0]"], "intervals.2"),
        (["forklift", "--availability", "99"], "write 0.99"),
        (["forklift", "--method", "simplex"], "unknown method"),
        (["pm-periodic", "--set", "pm_downtime=2 days"], "time_unit"),
        (["forklift", "--out", "result.doc"], ".json"),
        (["forklift", "--out", "nowhere/result.json"], "does not exist"),
    ],
)
def test_bad_input_gets_one_message_and_no_file(arguments, said):
    result = run("solve", *arguments, "--out", "kept.json", status=2)
    assert said in result.stderr and len(result.stderr.splitlines()) == 1
    assert not result.stdout and not list(Path().iterdir())


def test_a_yearly_rate_in_a_monthly_model():
    assert "6% a month, not a year" in run("solve", "pump-station", "--set", "objective.interest=0.06").stderr
    yearly = lpmdp.load("pump-station", {"objective.interest": "6% / year"})
    assert yearly.objective.factor**12 == approx(1 / 1.06) and not lpmdp.solve(yearly).warnings


def test_a_limit_that_no_action_bears_on_is_pointed_out():
    assert "does nothing" in run("solve", "k131", "--availability", 0.99).stderr


def test_every_fault_in_a_file_comes_at_once():
    assert (
        len(
            run(
                "solve", "forklift", "--set", "wear_rate=-1", "--set", "failure.cost=dear", status=2
            ).stderr.splitlines()
        )
        == 2
    )


def test_a_result_is_never_written_over_an_input():
    model = table_model("s,a,s,1", "s,a,1")
    assert "one of the inputs" in run("solve", model, "--out", "costs.csv", status=2).stderr
    assert lpmdp.solve(model).present_value == approx(10)


def test_help_loads_no_heavy_library():
    code = "import sys, lpmdp.cli.main; print({'numpy', 'pandas', 'pyomo', 'scipy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.skipif(os.name == "nt", reason="it sends a POSIX signal")
def test_ctrl_c_is_exit_130():
    command = [sys.executable, "-m", "lpmdp", "sweep", "forklift", "--vary", "wear_rate=0.1:2:5000", "--jobs", "1"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        while process.poll() is None and not list(Path().glob(".cache/lpmdp/*")):
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read() and process.wait() == 130
