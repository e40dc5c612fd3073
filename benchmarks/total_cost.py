"""The total cost of two models of the Quantitative Verification Benchmark Set, by lpmdp and by Storm.

The models and their values are from Hartmanns, Klauck, Parker, Quatmann and Ruijters (2019). Their files are not part
of the project, and the benchmark is skipped if they are not beside it.
"""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import lpmdp
from benchmarks.measuring import Measured, Work, geometric_mean, header, measure, row

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "benchmarks"
# Storm is asked for the accuracy that lpmdp's certificate proves.
_STORM_PRECISION = 1e-9
# A time counts only if the answer is this close to the published value, relatively.
_ACCURACY = 1e-6
_STORM_METHODS = ("OPTIMISTIC_VALUE_ITERATION", "TOPOLOGICAL")


@dataclass(frozen=True)
class Published:
    """A published total, with the model and the property that define it."""

    file: str
    constants: str
    rewards: str
    goal: str
    """A state formula in Storm's syntax."""
    maximize: bool
    total: float

    def __str__(self) -> str:
        return f"{self.file.removesuffix('.prism')}, {'most' if self.maximize else 'least'} {self.rewards}"

    def build(self) -> tuple[Any, list[int]]:
        """Return Storm's sparse model, and the indices of the goal states."""
        import stormpy

        program, _ = stormpy.instantiate_constants(stormpy.parse_prism_program(str(FOLDER / self.file)), self.constants)
        direction = "max" if self.maximize else "min"
        properties = stormpy.parse_properties(f'R{{"{self.rewards}"}}{direction}=? [F {self.goal}]', program)
        model = stormpy.build_model(program, properties)
        (label,) = set(model.labeling.get_labels()) - {"init", "deadlock"}
        return model, list(model.labeling.get_states(label))


PUBLISHED = (
    Published("consensus.4.prism", "K=4", "steps", '"finished"', maximize=False, total=768),
    Published("consensus.4.prism", "K=4", "steps", '"finished"', maximize=True, total=1083),
    Published("wlan.3.prism", "COL=0", "time", "s1=12 & s2=12", maximize=True, total=3883.4219613957),
    Published("wlan.3.prism", "COL=0", "time", "s1=12 & s2=12", maximize=False, total=1325),
)


def _reading(case: Published, model: Any, goal: list[int]) -> Work:
    return lambda: lpmdp.MDP.from_storm(model, case.rewards, goal, case.maximize).pair_count


def _solving(case: Published, model: Any, goal: list[int]) -> Work:
    mdp = lpmdp.MDP.from_storm(model, case.rewards, goal, case.maximize)
    lpmdp.solve(mdp, cross_check=False)  # This loads the compiled loops, which is not timed.
    return lambda: lpmdp.solve(mdp, cross_check=False).present_value


def _checking_by_storm(case: Published, model: Any, goal: list[int], method: str) -> Work:
    import stormpy

    model.labeling.add_label("goal")
    for state in goal:
        model.labeling.add_label_to_state("goal", state)
    direction = "max" if case.maximize else "min"
    (formula,) = stormpy.parse_properties(f'R{{"{case.rewards}"}}{direction}=? [F "goal"]')
    environment = stormpy.Environment()
    solver = environment.solver().min_max()
    solver.method = getattr(stormpy.environments.MinMaxMethod, method)
    solver.precision = type(solver.precision)(_STORM_PRECISION)
    environment.solver().native().precision = solver.precision
    return lambda: float(stormpy.model_checking(model, formula, environment=environment)[model.initial_states[0]])


def _is_right(measured: Measured, case: Published) -> bool:
    return measured.answer is not None and math.isclose(measured.answer, case.total, rel_tol=_ACCURACY)


def _time_if_right(measured: Measured, case: Published) -> str:
    if measured.answer is None or _is_right(measured, case):
        return str(measured)
    return f"wrong: {measured.answer:.10g}"


def published_totals() -> None:
    names = ["Model", "States", "Published", "from_storm", "lpmdp, with its certificate"]
    header("Published totals (seconds)", [*names, "Storm, optimistic", "Storm, topological", "lpmdp / faster"])
    ratios = []
    for case in PUBLISHED:
        if not (FOLDER / case.file).exists():
            print(f"Skipped: {case.file} is not in {FOLDER}.")
            continue
        model, goal = case.build()
        reading = measure(partial(_reading, case, model, goal))
        solves = [partial(_solving, case, model, goal)]
        solves += [partial(_checking_by_storm, case, model, goal, method) for method in _STORM_METHODS]
        ours, *peers = (measure(solve) for solve in solves)
        peer_seconds = [peer.seconds for peer in peers if _is_right(peer, case)]
        ratios.append(ours.seconds / min(peer_seconds) if peer_seconds and _is_right(ours, case) else math.nan)
        times = [_time_if_right(measured, case) for measured in (ours, *peers)]
        row(case, f"{model.nr_states:,}", f"{case.total:.14g}", reading, *times, ratios[-1])
    if ratios:
        print(f"\nThe geometric mean of lpmdp over Storm's faster method is {geometric_mean(ratios):.2f}.")
