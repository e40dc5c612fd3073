"""Three made-up models of one page, whose continuous choices are searched for under a limit."""

from functools import partial

import lpmdp

_DISCOUNTED = {"objective": {"discount_rate": 0.05}}
MODELS = {
    "inspection, 50 levels, any interval": partial(
        lpmdp.Inspection,
        failure_level=50,
        wear_rate=5,
        intervals={"min": 0.05, "max": 10},
        fuel_cost=10000,
        efficiency_loss=0.006,
        downtime_cost=150000,
        inspection={"cost": 100, "duration": 0.003},
        failure={"cost": 35000, "duration": 0.03},
        maintenance={
            "minimal": {"cost": 1100, "duration": 0.003, "improves_by": 5},
            "major": {"cost": 11000, "duration": 0.01, "restores_to": 0},
        },
        constraints=[{"measure": "spend", "max": 1500}],
        **_DISCOUNTED,
    ),
    "renewal, an age for each life": partial(
        lpmdp.Renewal,
        policy="lives",
        lifetime={"distribution": "weibull", "shape": 2.5, "scale": 8},
        life_ratio=0.95,
        pm_cost=1,
        failure_cost=6,
        replacement_cost=20,
        constraints=[{"measure": "failures", "max": 0.02}],
        **_DISCOUNTED,
    ),
    "imperfect-pm, sequential": partial(
        lpmdp.ImperfectPM,
        schedule="sequential",
        lifetime={"distribution": "gamma", "shape": 3, "scale": 2},
        replacement_cost=50,
        repair_cost=6,
        pm_fixed_cost=0.5,
        constraints=[{"measure": "failures", "max": 0.12}],
        **_DISCOUNTED,
    ),
}
