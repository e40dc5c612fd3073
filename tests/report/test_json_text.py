"""The writer of JSON text, against the standard library."""

import json

import numpy as np
import pytest

import lpmdp
from lpmdp.base.outline import Table, to_json_data
from lpmdp.report import json_text

AWKWARD = ["a\nb", 'say "%s"', "é, \\", "", None, True, 3, -0.0, float("nan"), np.float64(0.1), np.int64(4)]


@pytest.mark.parametrize("batch", [1, 3, 100])
def test_the_text_is_that_of_the_standard_library(batch, monkeypatch):
    monkeypatch.setattr(json_text, "_BATCH", batch)
    content = {
        "empty": [[], {}, [{}], [{}, {}], np.zeros(0), Table("", {"a": []})],
        "scalars": AWKWARD,
        "vectors": [np.array([1.5, -0.0, 1e-300, 2]), np.array([1, np.inf]), np.arange(4), np.eye(2)],
        "rows": [{"100%": cell, "b\n": 1} for cell in AWKWARD],
        "unlike rows": [{"a": 1, "b": 2}, {"b": 1, "a": 2}, {"a": [1, {"c": 2}], "b": 2}, 7],
        "table": Table("", {"%d": AWKWARD, "x": [-0.0, np.inf, *np.linspace(0, 1, 9).tolist()]}),
        "nested table": Table("", {"a": [(1, 2), 3], "b": [0.5, 1.5]}),
    }
    expected = json.dumps(to_json_data(content), indent=1)
    assert "".join(json_text.encode(to_json_data(content, keep_bulk=True))) == expected


def test_a_saved_solution_is_its_dictionary(tmp_path):
    solution = lpmdp.solve("bridge-decks")
    solution.save(tmp_path / "result.json")
    assert (tmp_path / "result.json").read_text() == json.dumps(solution.to_dict(), indent=1) + "\n"
