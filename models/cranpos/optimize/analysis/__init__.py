"""Reading a Pyomo model as the user left it.

Presolve, the linearization and the lower bound must all know what a user has added or changed.
`structure.Analysis` finds that out. It uses `terms` to read expressions, `edits` to tell which of
our own components are as built, and `block` to collect what follows for each cell and site.
"""
