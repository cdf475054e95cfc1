"""Finding and running solvers. Nothing in this package knows about radio.

`discovery.open_solver` turns a solver's name into a `driver.Driver`, which solves any Pyomo model
and reports the result in the same way for every solver. `casadi_ipopt`, `executable` and `scip`
add or repair Pyomo's interfaces to single solvers. `linear` solves programs in matrix form, and
`cutting_planes` holds the loop of the cutting-plane method.
"""
