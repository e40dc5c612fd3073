"""Reading an exported model back, so that it can stand for the MDP that a user's program built.

Such a result has no keys or tables to compare. It holds fingerprints of its MDP, which the tables must match.
"""

import os
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path

from lpmdp.base.disk import read_bytes
from lpmdp.base.errors import InputError
from lpmdp.base.words import listed, quoted
from lpmdp.mdp.check import Check
from lpmdp.mdp.fingerprint import changed_parts
from lpmdp.mdp.model import MDP, About, build_mdp
from lpmdp.mdp.outcome import StoredOutcomes
from lpmdp.mdp.pairs import Pairs
from lpmdp.mdp.rules import Forbid, Rule, apply_rules
from lpmdp.problems.inputs.origin import Origin
from lpmdp.problems.kinds import Model, as_problem
from lpmdp.problems.problem import Problem
from lpmdp.problems.table import Table
from lpmdp.solving.context import Context
from lpmdp.solving.results.saved import Saved
from lpmdp.tables.headers import column_name

MODEL_FILE = "model.toml"
"""The name of the model file in an exported folder."""
MODEL_SHEET = "model"
"""The title of the sheet that holds the text of the model file, in an exported workbook."""


def open_exported(model: Model) -> Model:
    """Return the model that an exported folder or workbook holds. Any other model is returned as it is."""
    if not isinstance(model, str | os.PathLike):
        return model
    path = Path(model)
    if (path / MODEL_FILE).is_file():
        return path / MODEL_FILE
    return _read_workbook(path) if path.suffix.lower() == ".xlsx" else model


def _read_workbook(path: Path) -> Problem:
    from lpmdp.tables.workbooks.opening import workbook_grids

    (grid,) = workbook_grids(read_bytes(path), path.name, MODEL_SHEET)
    lines = [str(line) for column in grid.columns[:1] for line in column[1:]]
    try:
        keys = tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{grid.name}: this is not a model file ({error}). Export the model again.") from None
    # The workbook may have been renamed or copied, and the sheets to read are always its own.
    keys |= {table: f"{path.name}#{table}" for table in ("transitions", "costs")}
    return Table._from(Origin(keys, path.absolute()))


@dataclass(frozen=True)
class StandIn:
    """Exported tables, as the MDP that a saved result was solved for."""

    table: Table
    mdp: MDP
    saved: Saved

    @classmethod
    def of(cls, model: Model, saved: Saved) -> "StandIn | None":
        """Return None unless the result is that of an MDP object, and the model is a `table` model."""
        if isinstance(model, MDP) or saved.get("model") != Origin().record():
            return None
        table = as_problem(model)
        if not isinstance(table, Table):
            return None
        try:
            measure_names = list(saved["fingerprints"]["built"]["measures"].keys())
        except (AttributeError, KeyError, TypeError):
            raise InputError(
                "the result has no fingerprint of its MDP, so tables cannot stand for that MDP. Verify it with the MDP "
                "itself, or solve the model again with this release."
            ) from None
        pairs = _with_measure_names(table._tables.pairs(), measure_names)
        about = About(**{key: value for key in About.model_fields if (value := getattr(table, key)) is not None})
        return cls(table, replace(build_mdp(pairs, table.objective), about=about), saved)

    @property
    def lacks_barred_pairs(self) -> bool:
        """Whether the model was exported with its rules, which remove pairs from the tables."""
        prints = self.saved["fingerprints"]
        return "ruled" in prints and self.mdp.pair_count != prints["built"]["pairs"]

    @property
    def lacks_long_run(self) -> bool:
        """Whether the tables have the discount in their figures, so that the long run does not follow from them."""
        return bool(self.table.averaged_at_rate)

    def rules_to_apply(self, rules: list[Rule]) -> list[Rule]:
        """Leave out each rule that forbids an action which the tables no longer have."""
        if not self.lacks_barred_pairs:
            return rules
        return [rule for rule in rules if not isinstance(rule, Forbid) or rule.action in self.mdp.actions.texts]

    def check(self, context: Context) -> Check:
        """Check that the tables are the MDP that was solved, and that their model file adds nothing to it."""
        prints = self.saved["fingerprints"]
        mdp = context.problem.build()
        parts = changed_parts(prints["ruled" if self.lacks_barred_pairs else "built"], mdp)
        if not parts and "ruled" in prints and changed_parts(prints["ruled"], apply_rules(mdp, context.rules)):
            parts.append("the rules")
        parts += [f"the {key} of the model file" for key in ("rules", "measures") if getattr(self.table, key)]
        solved = [(column_name(limit.measure), limit.min, limit.max) for limit in context.given if limit.measure]
        for keys in self.table.constraints:
            if (keys.measure, keys.min, keys.max) not in solved:
                parts.append(f"the limit on {quoted(keys.measure)}")
        if parts:
            return Check(False, f"the tables differ from the model that was solved, in {listed(parts)}")
        return Check(True, "the tables match the fingerprint of the model that was solved")

    def not_proved(self) -> list[str]:
        sentences = ["The proof is for these tables. It does not show that the program that wrote them is right."]
        if self.lacks_barred_pairs:
            sentences.append("The tables lack the pairs that the rules bar, so those pairs are not checked.")
        if self.lacks_long_run:
            sentences.append("The tables hold for one discount rate, so the long-run figures are not checked.")
        return sentences


def _with_measure_names(pairs: Pairs, names: list[str]) -> Pairs:
    """Restore the user's spelling of each measure, since a table reads its headers in lower case."""
    spelling = {column_name(name): name for name in names}
    by_outcome = pairs.by_outcome
    if isinstance(by_outcome, StoredOutcomes):
        varying = {spelling.get(name, name): amounts for name, amounts in by_outcome.table.measures.items()}
        by_outcome = StoredOutcomes(replace(by_outcome.table, measures=varying))
    measures = {spelling.get(name, name): amounts for name, amounts in pairs.measures.items()}
    uncertain = pairs.uncertain
    if uncertain is not None:
        deviations = {spelling.get(name, name): amounts for name, amounts in uncertain.measure_deviations.items()}
        uncertain = replace(uncertain, measure_deviations=deviations)
    return replace(pairs, measures=measures, by_outcome=by_outcome, uncertain=uncertain)
