"""A study of solver against capacity. A solver that is not installed costs only its own rows."""

import cranpos

table = cranpos.sweep(
    {
        "scenario": "paper",
        "set": {"grid.bins": 20},
        "grid": {
            "solver": ["ipopt", "pounce"],
            "fronthaul.capacity_bps_hz": {"start": 0.1, "stop": 10, "count": 3, "scale": "log"},
        },
    }
)
print(table.pivot(index="fronthaul.capacity_bps_hz", columns="solver", values="worst_case_m").round(3))
