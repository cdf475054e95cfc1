"""Compare two scenarios: is it worth synchronizing the office's sites ten times better?"""

import cranpos

for sync_error_ns in (1.0, 0.1):
    scenario = cranpos.load_scenario("indoor-office", {"channel.sync_error_ns": sync_error_ns})
    design = cranpos.solve(scenario, method="global")
    evaluation = cranpos.evaluate(design, positions=50)
    worst_m = design.worst_case_m
    median_m = evaluation.percentiles_m["50"]
    print(f"{sync_error_ns:g} ns: {worst_m:.3f} m at worst, and {median_m:.3f} m in the median")
