"""The results of solving several models in one program."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from lpmdp.base.errors import InfeasibleError
from lpmdp.base.outline import Chart, Json, Outline, Section, Table
from lpmdp.base.words import counted, rounded
from lpmdp.mdp.answer import Optimality, Status
from lpmdp.mdp.check import Check, as_dicts, checks_section
from lpmdp.report.result import Result
from lpmdp.solving.results.opening import describe_checks, describe_policy
from lpmdp.solving.results.solution import Solution

# This many lines of the parts' policies fit on the first screen.
_MAX_STEPS = 17
# A page has a figure for at most this many parts.
_MAX_CHARTS = 6


@dataclass(frozen=True, eq=False, repr=False)
class JointSolution(Result):
    """What the `solve` of `formulate_together` returns."""

    objective: float
    """The value of the joint model's objective."""
    duals: dict[str, float]
    """The change in `objective` per unit rise of each row's bound. Empty if there are integer variables."""
    variables: dict[str, float]
    """The values of the user's own variables."""
    solutions: dict[str, Solution]
    """Each part's policy, with its own cost and its own certificate."""
    _checks: Mapping[str, Check]
    _warnings: Sequence[str]

    def __repr__(self) -> str:
        return f"<Solution of {counted(len(self.solutions), 'part')}: {self.status}, {rounded(self.objective)}>"

    @property
    def status(self) -> str:
        """`optimal` if the solve ran to its end and no check failed, or else `stopped`."""
        is_optimal = all(solution.status == Status.OPTIMAL for solution in self.solutions.values())
        return (Status.OPTIMAL if is_optimal else Status.STOPPED).value

    @property
    def optimality(self) -> str:
        """`proved` by certificates, or only the `best-found`, as with integer variables or a part's own search."""
        is_proved = all(solution.optimality == Optimality.PROVED for solution in self.solutions.values())
        return (Optimality.PROVED if is_proved else Optimality.BEST_FOUND).value

    @property
    def checks(self) -> dict[str, Json]:
        """The checks of the joint program. Each part's solution has further checks of its own."""
        return as_dicts(self._checks)

    @property
    def warnings(self) -> list[str]:
        """The warnings about the joint program, and then those of each part."""
        of_parts = [f"{name}: {line}" for name, solution in self.solutions.items() for line in solution.warnings]
        return [*self._warnings, *of_parts]

    def _content(self) -> Json:
        members = ("status", "optimality", "objective", "variables", "duals", "checks", "warnings")
        solutions = {name: solution.to_dict() for name, solution in self.solutions.items()}
        return {name: getattr(self, name) for name in members} | {"solutions": solutions}

    def _outline(self) -> Outline:
        claim = "It is proved optimal." if self.optimality == Optimality.PROVED else "It is the best that was found."
        openings = {name: describe_policy(solution._found) for name, solution in self.solutions.items()}
        steps = [f"{name}: {line}" for name, opening in openings.items() for line in opening.steps or opening.lead]
        tables = {table.title: table for table in self._tables()}
        sections = [Section("Parts", table=self._describe_parts()), Section("Variables", table=tables.get("variables"))]
        if "duals" in tables:
            meaning = "A shadow price is the change in the joint objective for each unit by which a limit is raised."
            labels = {"row": "limit", "dual": "shadow price"}
            sections.append(Section("Shared limits", [meaning], tables["duals"].with_labels(labels)))
        for name, opening in openings.items():
            own = [Section("What to do", opening.steps or opening.lead)] if len(steps) > _MAX_STEPS else []
            sections += [replace(section, title=f"{name}: {section.title}") for section in (*own, *opening.policy)]
        sections.append(checks_section(self._checks))
        advice = "What to do:"
        if len(steps) > _MAX_STEPS:
            advice = "What to do depends on the part, as the sections below show."
            steps = []
        lead = [advice, f"The joint objective is {rounded(self.objective)}. {claim}", describe_checks(self._checks)]
        return Outline("Several models together", lead, sections, self.warnings, steps)

    def _describe_parts(self) -> Table:
        """Give each part's figures in its own units, which the parts need not share."""
        rows = []
        for name, solution in self.solutions.items():
            units = solution._context.problem.units
            noun = "cost" if solution._found.plan.mdp.sign > 0 else "reward"
            row = {"part": name, noun: units.rate(solution.cost_rate)}
            if solution.present_value is not None:
                row["present_value"] = units.money(solution.present_value)
            rows.append(row)
        return Table.of_rows("parts", rows)

    def _charts(self) -> list[Chart]:
        """Return the main figure of each of the first parts."""
        return [
            replace(chart, name=name, title=f"{name}: {chart.title}")
            for name, solution in list(self.solutions.items())[:_MAX_CHARTS]
            for chart in solution._charts()[:1]
        ]

    def _tables(self) -> list[Table]:
        parts = [
            {"part": name, "cost_rate": solution.cost_rate, "present_value": solution.present_value}
            for name, solution in self.solutions.items()
        ]
        tables = [
            Table.of_rows("parts", parts),
            Table("variables", {"variable": list(self.variables), "value": list(self.variables.values())}),
            Table("duals", {"row": list(self.duals), "dual": list(self.duals.values())}),
        ]
        return [table for table in tables if len(table)]

    def _inputs(self) -> list[Path]:
        return [path for solution in self.solutions.values() for path in solution._inputs()]


@dataclass(frozen=True, eq=False, repr=False)
class JointInfeasible(Result):
    """`conflict` names rows of the joint model that cannot all be met. A smaller set of them may conflict too."""

    explanation: Sequence[str]
    conflict: Sequence[str]

    status = Status.INFEASIBLE.value

    def __repr__(self) -> str:
        return f"<Infeasible: {', '.join(self.conflict)}>"

    def as_error(self) -> InfeasibleError:
        return InfeasibleError(" ".join(self.explanation), self)

    def _content(self) -> Json:
        return {"status": self.status, "conflict": self.conflict, "explanation": self.explanation}

    def _outline(self) -> Outline:
        return Outline("Several models together", self.explanation)

    def _tables(self) -> list[Table]:
        return [Table("conflict", {"row": list(self.conflict)})]
