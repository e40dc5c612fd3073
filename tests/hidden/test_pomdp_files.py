"""Cassandra's format, in and out."""

import random
import re

import pytest

import lpmdp
from tests.hidden_models import TIGER
from tests.support import bundled, run, write


def test_the_tiger():
    tiger = lpmdp.solve(write("tiger.pomdp", TIGER), gap=1e-6)
    assert tiger.present_value == pytest.approx(19.37137, abs=1e-5)


@pytest.mark.parametrize("name", ["seal", "forklift-misread"])
def test_an_exported_model_has_the_same_value(name):
    run("export", name, "model.pomdp")
    assert abs(lpmdp.solve("model.pomdp").present_value) == pytest.approx(bundled(name).present_value, rel=1e-3)


def test_a_row_that_does_not_add_up():
    with pytest.raises(lpmdp.InputError, match=r"line 1[345].*0\.9"):
        lpmdp.load(write("tiger.pomdp", TIGER.replace("0.15 0.85", "0.15 0.75"))).pomdp()


def test_any_text_is_read_or_refused_with_its_line():
    chance, words = random.Random(0), re.findall(r"\s+|[^\s]+", TIGER)
    strange = [
        "*",
        ":",
        "-1",
        "1e999",
        "nan",
        "99999999999",
        "0",
        "start:",
        "include",
        "reset",
        "é",
        "\n",
        "#",
        "T",
        "²",
    ]
    read = 0
    for _ in range(600):
        spoilt = words.copy()
        for _ in range(chance.randint(1, 3)):
            spoilt[chance.randrange(len(spoilt))] = chance.choice(["", *strange, *chance.sample(words, 5)])
        try:
            pomdp = lpmdp.load(write("fuzz.pomdp", "".join(spoilt))).pomdp()
        except lpmdp.InputError as error:
            assert re.search(r"fuzz\.pomdp, lines? \d", str(error))
        else:
            read += 1
            assert pomdp.reading.sum(axis=2) == pytest.approx(1)
    assert read > 10
