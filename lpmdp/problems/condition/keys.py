"""The keys of a `condition` model, and the arrays that they stand for."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from lpmdp.base.arrays import Floats
from lpmdp.base.concurrency import cached_property
from lpmdp.base.errors import InputError
from lpmdp.base.keys import Keys, Label, NonNegative, Real, Share, Whole
from lpmdp.base.words import figure, quoted, suggestion
from lpmdp.mdp.builders.listing import Listing, OutcomeAmounts, RowLabels
from lpmdp.mdp.intervals import UncertainRows
from lpmdp.mdp.kernel import check_size
from lpmdp.mdp.labels import Labels
from lpmdp.mdp.pairs import RESERVED_NAMES, ROW_SUM_TOLERANCE, by_state
from lpmdp.mdp.pomdp import require_discounted
from lpmdp.problems.common.matrix_key import read_count_matrix, read_stochastic_matrix
from lpmdp.problems.common.quantities import Duration, Rate
from lpmdp.problems.problem import Problem

NOTHING = "nothing"
# A treatment is counted by a measure of the same name, so it cannot take the name of a built-in measure.
_RESERVED = (NOTHING, "spend", "downtime", "inspections", "cost", *RESERVED_NAMES)


class Wear(Keys):
    rates: tuple[Rate, ...] | None = None
    """The rate of leaving each grade but the last, for the next."""
    matrix: Any = None
    """The transition probabilities for one period: a list of rows, or a table."""
    counts: Any = None
    """How often each move was seen in one period: a list of rows, or a table."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("rates", "matrix", "counts")
        return self


class Treatment(Keys):
    cost: NonNegative | dict[Label, NonNegative]
    """One cost, or a table of costs by grade. A table allows the treatment only in its grades."""
    from_: Annotated[tuple[Label, ...], Field(min_length=1)] | None = Field(default=None, alias="from")
    """The grades in which the treatment is allowed. By default, all."""
    restores_to: Label | None = None
    """The grade to which the treatment restores any worse grade."""
    improves_by: Whole | None = None
    """The number of grades that the treatment gains."""
    outcomes: dict[Label, Share] | None = None
    """The probability of each number of grades gained, or of each resulting grade, as in `"to 7"`."""
    downtime: Duration = 0.0
    """A duration that counts toward availability."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("restores_to", "improves_by", "outcomes")
        total = 1.0 if self.outcomes is None else sum(self.outcomes.values())
        if abs(total - 1) > ROW_SUM_TOLERANCE:
            raise InputError(f"the probabilities of outcomes add up to {figure(total)}, not 1.")
        return self

    def costs(self, grades: Sequence[str]) -> Floats:
        """Return the cost in each grade, which is infinite where the treatment is not allowed."""
        by_grade = self.cost if isinstance(self.cost, dict) else dict.fromkeys(grades, self.cost)
        for grade in (*by_grade, *(self.from_ or ())):
            index_of_grade(grade, grades)
        if unpriced := [grade for grade in self.from_ or () if grade not in by_grade]:
            raise InputError(f"from names the grade {quoted(unpriced[0])}, which has no cost. Add it to cost.")
        return np.array(
            [by_grade.get(grade, np.inf) if grade in (self.from_ or grades) else np.inf for grade in grades]
        )

    def counts_gains(self, grades: Sequence[str]) -> bool:
        """Whether the keys of `outcomes` are numbers of grades gained, as in `inspection`."""
        keys = [key.removeprefix("+") for key in self.outcomes or ()]
        return all(key.isdecimal() and int(key) < len(grades) for key in keys)

    def effect(self, grades: Sequence[str]) -> Floats:
        """Return the transition matrix of the treatment. No treatment makes a grade worse."""
        before = np.arange(len(grades))
        matrix = np.zeros((len(grades), len(grades)))
        if self.restores_to is not None:
            matrix[before, np.minimum(before, index_of_grade(self.restores_to, grades))] = 1
        elif self.counts_gains(grades):
            for gain, probability in (self.outcomes or {str(self.improves_by): 1.0}).items():
                matrix[before, np.maximum(before - int(gain), 0)] += probability
        else:
            for key, probability in (self.outcomes or {}).items():
                grade = key if key in grades else key.removeprefix("to ")
                matrix[before, np.minimum(before, index_of_grade(grade, grades))] += probability
        return matrix / matrix.sum(axis=1, keepdims=True)


class InspectionMethod(Keys):
    cost: NonNegative
    """The cost of one inspection."""
    reading: Any = None
    """The probability of each reading, in one row per true grade: a list of rows, or a table. By default, exact."""


def index_of_grade(grade: str, grades: Sequence[str]) -> int:
    if grade not in grades:
        raise InputError(f"unknown grade {quoted(grade)}. {suggestion(grade, grades)}")
    return grades.index(grade)


class ConditionKeys(Problem):
    kind: Literal["condition"] = "condition"
    """The kind of model, whose page has its own keys."""
    grades: Annotated[tuple[Label, ...], Field(min_length=2)]
    """The names of the grades, from best to worst. Records of wear can supply them."""
    wear: Wear
    """`rates`, a `matrix`, `counts`, or `records` with the options of `fit inspections`."""
    operating_cost: tuple[Real, ...] | dict[Label, Real]
    """The cost of one period in each grade: a list, or a table by grade."""
    treatments: dict[str, Treatment] = Field(default_factory=dict)
    """A table for each treatment, by name."""
    inspections: dict[str, InspectionMethod] | None = None
    """A table for each inspection method, by name. With this key, the planner sees only readings of the grade."""
    evident: tuple[Label, ...] = ()
    """The grades that are seen with no inspection."""

    state_noun: ClassVar[str] = "grade"

    @model_validator(mode="after")
    def _check(self) -> Self:
        count = len(self.grades)
        if twice := next((grade for grade in self.grades if self.grades.count(grade) > 1), None):
            raise InputError(f"grades has {quoted(twice)} twice. Name each once.")
        check_size(count**2 * (len(self.treatments) + 1))
        if self.wear.rates is not None and len(self.wear.rates) != count - 1:
            raise InputError(
                f"wear.rates has {len(self.wear.rates)} entries. Give {count - 1}, one for each grade but the last."
            )
        if isinstance(self.operating_cost, tuple) and len(self.operating_cost) != count:
            raise InputError(f"operating_cost has {len(self.operating_cost)} entries. Give {count}, one a grade.")
        for name, treatment in self.treatments.items():
            if name in _RESERVED or not name.strip() or set(name) & set("/+"):
                raise InputError(
                    f'treatments: the name {quoted(name)} is taken, empty, or has a "/" or "+". Rename it.'
                )
            try:
                treatment.costs(self.grades)
                treatment.effect(self.grades)
            except InputError as error:
                raise InputError(f"treatments.{name}: {error}") from None
        if self.inspections is not None:
            self._check_hidden()
        return self

    def _check_hidden(self) -> None:
        require_discounted(self.objective)
        hidden = np.ones(len(self.grades), dtype=bool)
        hidden[[index_of_grade(grade, self.grades) for grade in self.evident]] = False
        for name in self.inspections or ():
            if name in (*_RESERVED, *self.treatments, "none") or not name.strip() or set(name) & set("/+"):
                raise InputError(
                    f'inspections: the name {quoted(name)} is taken, empty, or has a "/" or "+". Rename it.'
                )
        for name, treatment in self.treatments.items():
            allowed = np.isfinite(treatment.costs(self.grades))
            if allowed[hidden].any() and not allowed[hidden].all():
                raise InputError(
                    f"treatments.{name} is not allowed in grade "
                    f"{quoted(self.grades[int((hidden & ~allowed).argmax())])}, "
                    "which the planner cannot tell from the others. Allow it in every grade that is not evident."
                )

    def doubts(self) -> list[str]:
        mostly_worsens = np.triu(self.wear_matrix, 1).sum() >= np.tril(self.wear_matrix, -1).sum()
        warnings = []
        if not mostly_worsens:
            warnings.append("wear moves mostly to better grades. Check that grades runs from best to worst.")
        if self.evident and self.inspections is None:
            warnings.append("evident is not used: with no inspections key, every grade is seen.")
        for name, treatment in self.treatments.items():
            if (
                treatment.outcomes
                and treatment.counts_gains(self.grades)
                and set(treatment.outcomes) <= set(self.grades)
            ):
                key = next(iter(treatment.outcomes))
                warnings.append(
                    f'treatments.{name}.outcomes was read as numbers of grades gained. Write "+{key}" to say so, or '
                    f'"to {key}" for the grade that it leaves.'
                )
        return super().doubts() + warnings

    @cached_property
    def counted_wear(self) -> UncertainRows | None:
        """The counts of wear, with a row for each grade, or None if the wear is not given by counts."""
        if self.wear.counts is None:
            return None
        counts = read_count_matrix(self.wear.counts, self.grades, "wear.counts", self._origin)
        improves = np.tri(len(counts), k=-1, dtype=bool)
        grade, next_grade = np.nonzero(~np.isnan(counts) & ~(improves & (counts == 0)))

        def place(row: int, entry: int | None) -> str:
            move = "" if entry is None else f" to {quoted(self.grades[next_grade[entry]])}"
            return f"wear.counts, row {row + 1} (from {quoted(self.grades[row])}{move})"

        listing = Listing(grade, len(counts), next_grade, place, counts=counts[grade, next_grade])
        labels = RowLabels(Labels({"state": list(self.grades)}), np.arange(len(counts)))
        return listing.uncertain_rows(labels, None, OutcomeAmounts())

    @cached_property
    def wear_matrix(self) -> Floats:
        if self.counted_wear is not None:
            return self.counted_wear.matrix(self.counted_wear.probability, len(self.grades)).toarray()
        if self.wear.rates is None:
            return read_stochastic_matrix(self.wear.matrix, self.grades, "wear.matrix", self._origin)
        from scipy.linalg import expm

        matrix = np.triu(expm(np.diag(self.wear.rates, 1) - np.diag([*self.wear.rates, 0.0]))).clip(min=0)
        return matrix / matrix.sum(axis=1, keepdims=True)

    @property
    def operating_costs(self) -> Floats:
        if isinstance(self.operating_cost, dict):
            return by_state(self.operating_cost, Labels({"state": self.grades}), "operating_cost")
        return np.array(self.operating_cost)

    @property
    def choices(self) -> dict[str, Treatment]:
        """The treatments by name, with doing nothing first."""
        return {NOTHING: Treatment.model_construct(cost=0.0, improves_by=0), **self.treatments}
