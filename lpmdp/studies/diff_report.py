"""The difference between two results as a reader sees it: names in words, figures with units, and charts."""

from collections.abc import Iterator, Sequence

from lpmdp.base.outline import Chart, Json, Series
from lpmdp.base.units import split_scale
from lpmdp.mdp.answer import Optimality
from lpmdp.report.headers import describe_column
from lpmdp.studies.saved_solve import SavedSolve

_FIGURES = {"cost_rate": "cost rate", "free_cost_rate": "cost rate with no limits"}
_DECISIONS = {"replace_at": "the age of replacement", "interval": "the interval"}
_STATE_NOUNS = {"replacement": "age", "condition": "grade", "inspection": "level"}
_CLAIMS = {
    Optimality.PROVED.value: "proved optimal",
    Optimality.BEST_FOUND.value: "the best found, and not proved optimal",
    Optimality.WITHIN_GAP.value: "within a proven gap of the optimum",
}
# A plan's figure for the spend of one period has a name that starts with this.
_SPEND = "spend, "


def name_decision(name: str) -> str:
    return _DECISIONS.get(name) or describe_column(name)


def describe_decision(row: Json, result: SavedSolve) -> Json:
    if row["subject"] == "state":
        return row | {"subject": _STATE_NOUNS.get(result.saved["kind"], "state")}
    return row | {"name": name_decision(row["name"])} if row["subject"] == "decision" else row


def describe_figure(row: Json, result: SavedSolve) -> Json:
    """Name a figure in words, and give it in whole units if its unit is known."""
    name = row["name"]
    scale, unit = split_scale(_find_unit(name, result))
    numbers = {side: row[side] and scale * row[side] for side in ("old", "new", "change")} if scale != 1 else {}
    words = _FIGURES.get(name) or describe_column(name.removeprefix("measures."))
    return row | numbers | {"name": words, "unit": unit or None}


def _find_unit(name: str, result: SavedSolve) -> str:
    """Return the unit of a figure that is money. A saved result does not give the units of all the others."""
    if name in ("cost_rate", "free_cost_rate", "cost_rate_from_new", "measures.spend"):
        return result.units.cost_rate
    if name == "measures.upkeep" and result.saved["kind"] == "replacement":
        return result.units.cost_rate
    return result.units.currency if name == "present_value" or name.startswith(_SPEND) else ""


def describe_proofs(old: SavedSolve, new: SavedSolve) -> Iterator[str]:
    """Repeat what the two results claim for themselves."""
    before, after = (_CLAIMS.get(result.saved.get("optimality", "")) for result in (old, new))
    if not (old.is_feasible and new.is_feasible and before and after):
        return
    if any(result.saved["status"] != "optimal" for result in (old, new)):
        return
    if before == after:
        yield f"Each result was saved as {after}. This comparison does not verify them."
    else:
        yield f"The old result was saved as {before}, and the new as {after}. This comparison does not verify them."


def draw_changes(figures: Sequence[Json], result: SavedSolve) -> list[Chart]:
    """Draw the old and the new cost, and for a plan the spend of each period that both results cover."""
    shared = {row["name"]: row for row in figures if row["change"] is not None}
    charts = []
    name = "present_value" if result.is_plan else "cost_rate"
    if name in shared:
        row = describe_figure(shared[name], result)
        bars = [Series(row["name"], [0, 1], [row["old"], row["new"]], "bars")]
        title = f"The {'worst-case ' if result.is_robust else ''}{row['name']}, before and after"
        charts.append(Chart("cost", title, "result", _label_axis(row["name"], row), bars, x_names=["old", "new"]))
    if spends := [describe_figure(row, result) for name, row in shared.items() if name.startswith(_SPEND)]:
        times = [row["name"].removeprefix(_SPEND) for row in spends]
        series = [Series(side, range(len(times)), [row[side] for row in spends], "points") for side in ("old", "new")]
        title = "The spend in each period, before and after"
        charts.append(Chart("spend", title, "", _label_axis("spend", spends[0]), series, x_names=times))
    return charts


def _label_axis(words: str, row: Json) -> str:
    return f"{words} ({row['unit']})" if row["unit"] else words
