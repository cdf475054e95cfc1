"""Add a constraint of your own: no forwarded sample may take more than two bits."""

import pyomo.environ as pyo

import cranpos

scenario = cranpos.load_scenario("paper", {"grid.bins": 40, "fronthaul.capacity_bps_hz": 1})
model = cranpos.build_model(scenario)
model.bit_cap = pyo.Constraint(model.sites, model.bins, rule=lambda model, j, k: model.bits[j, k] <= 2)

capped, free = cranpos.solve(model), cranpos.solve(scenario)
most_bits = max(pyo.value(bits) for bits in model.bits.values())
print(f"with the cap: {capped.worst_case_m:.3f} m, at most {most_bits:.3f} bits a sample")
print(f"without it:   {free.worst_case_m:.3f} m")
