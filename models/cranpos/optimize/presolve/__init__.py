"""Presolve: an equivalent statement of a model that a solver finds easier.

1. Where a share is free, the variables become kept = share * m and lost = share * n. The
   information is then linear, and the rate is a convex term plus a concave one (cells.py).
2. Where a share is fixed, n = 1 - m is substituted, which halves the solver's work (cells.py).
3. Where more information never hurts, it need only be at most its definition, which is a convex
   constraint (definitions.py).
4. Variables that can only be 0 are fixed, since a barrier method needs an interior (model.py).
5. In a separable problem, the weight `tie_break` is raised to 1. The optimum is the same, and the
   solver then finds every site's optimum to full accuracy (model.py).

`solve` applies these steps for each call of the solver, unless `presolve=False`. A user can apply
them for good, with the Pyomo transformation "cranpos.presolve": see optimize/transformation.py.
"""
