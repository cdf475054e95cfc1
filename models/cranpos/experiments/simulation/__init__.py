"""Judge a design beyond its worst-case bound, by Monte Carlo trials and by further bounds.

There are three entry points:

- `simulate` runs the full simulator, which encodes real waveforms into real bytes.
- `forecast` gives the errors to expect, from a quick simulator that needs no waveforms or bytes.
- `evaluate` gives the bound over the region, at chosen points, and under Rayleigh fading.

`risks` words the warnings about a design, and `advice` tests what would mend a poor one. What
differs between the problem classes is listed in `problem_classes`.
docs/explanation/simulation.md explains the methods.
"""
