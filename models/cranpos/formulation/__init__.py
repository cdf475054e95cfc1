"""The Pyomo models, unsolved."""
