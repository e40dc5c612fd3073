"""A model's records are fitted once, however many classes, points or checks use it; and again if they change."""

from pathlib import Path

import pytest

import lpmdp
from lpmdp.fitting.lifetimes import Lifetimes


@pytest.fixture
def fits(monkeypatch):
    made, fit_sheet = [], Lifetimes.fit_sheet
    monkeypatch.setattr(Lifetimes, "fit_sheet", lambda *given: made.append(1) or fit_sheet(*given))
    return made


def test_a_fleet_a_sweep_and_verify(fits):
    classes = [{"name": name, "model": "van-from-records", "counts": {1: 2}} for name in "ab"]
    assert lpmdp.solve(lpmdp.Fleet(periods=2, classes=classes, objective={"interest": 0.1})).uncertainty
    assert len(fits) == 1
    lpmdp.sweep("van-from-records", {"price": [30, 40]}, jobs=1)
    assert len(fits) == 2
    saved = lpmdp.solve(lpmdp.load("van-from-records", {"price": 40})).to_dict()
    assert lpmdp.verify("van-from-records", saved).passed and len(fits) == 4


def test_records_that_change_are_read_again():
    problem, records = lpmdp.load(lpmdp.init("van-from-records")), Path("data/van/lifetimes.csv")
    records.write_text(records.read_text() + "V99,1.5,1,0\n")
    assert problem.changed({"price": 40}).lifetime != problem.lifetime
