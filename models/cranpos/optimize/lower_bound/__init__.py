"""A lower bound for a model that a user has edited, from a linear relaxation of it.

`certificate` decides which bound a run needs. `relaxation` runs the cutting-plane method, `cuts`
makes the tangents of one model, and `program` holds the linear program.
"""
