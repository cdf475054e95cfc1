"""Choosing sites and link capacities, for a budget or for a target error.

`plan.py` is the entry point. It picks a planner (`planner.py`) for the problem class:

- `known_waveform.py` plans by outer approximation. The MILP is stated in `model/planning.py`, and
  `master.py` solves it. `sizing.py` is the loop of cuts, and `search.py` chooses the sites.
- `unknown_waveform.py` optimizes links and spectra together, in the model of `solve`.

docs/explanation/planning.md describes the method.
"""
