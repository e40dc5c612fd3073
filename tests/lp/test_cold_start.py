"""The linear program finds the optimum by itself, with no help from policy iteration."""

import pytest
from pytest import approx

import lpmdp
from lpmdp.lp.formulation import dual_lp
from lpmdp.lp.full_lp import FullLP
from lpmdp.lp.optimiser import Optimiser


@pytest.mark.parametrize(
    ("name", "cost_rate"), [("forklift", 1466.88242), ("howard-automobile", 150.945836), ("machine", 5000 / 3)]
)
def test_cold_and_warm(name, cost_rate):
    mdp = lpmdp.load(name).build()
    cold, warm = FullLP(dual_lp(mdp), None), FullLP(dual_lp(mdp), Optimiser(mdp).free.pairs)
    for program in (cold, warm):
        assert mdp.rate_factor * program.minimise(mdp.cost, []).total(mdp.cost) == approx(cost_rate, rel=1e-8)
    assert cold.pivots > warm.pivots == 0
