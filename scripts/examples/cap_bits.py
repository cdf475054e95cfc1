"""Add a constraint of your own: no forwarded sample may take more than two bits."""

import pyomo.environ as pyo

import cranpos

MAX_BITS = 2

scenario = cranpos.load_scenario("paper", {"grid.bins": 40, "fronthaul.capacity_bps_hz": 1})
model = cranpos.build_model(scenario)


@model.Constraint(model.sites, model.bins)
def bit_cap(model: pyo.ConcreteModel, j: int, k: int) -> pyo.Expression:
    return model.bits[j, k] <= MAX_BITS


capped = cranpos.solve(model)
uncapped = cranpos.solve(scenario)

# `solve` leaves the model at its solution, so its expressions can be read.
peak_bits = max(pyo.value(bits) for bits in model.bits.values())
print(f"with the cap: {capped.worst_case_m:.3f} m, at most {peak_bits:.3f} bits a sample")
print(f"without it:   {uncapped.worst_case_m:.3f} m")
