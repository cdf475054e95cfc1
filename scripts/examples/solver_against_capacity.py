"""A study that solves the paper's scenario with two solvers, at three capacities.

If a solver is not installed, its points fail and the others are still solved.
"""

import cranpos

CAPACITY = "fronthaul.capacity_bps_hz"

study = {
    "scenario": "paper",
    "set": {"grid.bins": 20},
    "grid": {
        "solver": ["ipopt", "pounce"],
        CAPACITY: {"start": 0.1, "stop": 10, "count": 3, "scale": "log"},
    },
}
results = cranpos.sweep(study)
errors_m = results.pivot(index=CAPACITY, columns="solver", values="worst_case_m")
print(errors_m.round(3))
