"""Every bundled scenario, solved by every method."""

from functools import partial

import cranpos

SCENARIOS = (
    "paper",
    "campus",
    "depot",
    "indoor-office",
    "factory-sparse",
    "factory-dense",
    "factory-oran",
    "monitoring",
)
METHODS = ("dc", "direct", "global", "even", "white")


def solve(scenario: str, method: str) -> cranpos.Design:
    return cranpos.solve(scenario, method)


CASES = {
    f"{scenario}/{method}": partial(solve, scenario, method)
    for scenario in SCENARIOS
    for method in METHODS
}
