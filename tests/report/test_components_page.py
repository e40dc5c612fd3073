"""The page of a system of parts says where it starts in words, and colours each action alike in all its maps."""

import pytest

import lpmdp
from lpmdp.report.plots import _choose_colours

SEAL = {"name": "seal", "levels": 3, "wear": 0.2, "planned_cost": 5, "corrective_cost": 20}
SPARES = {"lead_time": 1, "max_stock": 1, "holding_cost": 0.1}


@pytest.mark.parametrize(
    ("keys", "words", "label"),
    [
        ({"components": [SEAL, SEAL | {"name": "shaft"}]}, "new parts", "0-0"),
        (
            {"components": [SEAL | {"count": 2, "spares": SPARES}], "seasons": 2},
            "new units and full stocks in season 1",
            "2:0:0 stock 1 season 1",
        ),
    ],
)
def test_the_start_is_called_new_only_if_it_is(keys, words, label):
    default = lpmdp.solve(lpmdp.Components(**keys, objective={"discount_factor": 0.9}))
    assert f"present value from {words} is" in " ".join(str(default).split())
    assert default.present_value == pytest.approx(default.values[label])

    worn = default.values.index[-1]
    other = lpmdp.solve(lpmdp.Components(**keys, objective={"discount_factor": 0.9, "start": worn}))
    assert f"present value from state {worn} is" in " ".join(str(other).split())


def test_an_action_has_one_colour_in_every_map():
    maps = [chart for chart in lpmdp.solve("pump-station")._charts() if chart.name.startswith("policy")]
    assert len(maps) == 3
    pairs = {
        (series.name, colour)
        for chart in maps
        for series, colour in zip(chart.series, _choose_colours(chart), strict=True)
    }
    assert len(pairs) == len({name for name, _ in pairs}) == len({colour for _, colour in pairs})
