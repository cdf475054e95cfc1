"""The methods that solve the models: for spectra, for O-RAN sections, and for plans.

Start at solve.py for the public functions, and at dc.py for the paper's Algorithm 1. The docstring
of dc.py follows one round through the other files. That of lower_bound/certificate.py says which
lower bound applies when.

These terms are used throughout:

- A *cell* is one frequency bin of one site.
- A cell's `share` is the fraction of its tones that are sent, and m is the fraction of a sent
  tone's SNR that the quantizer keeps. `kept` is share * m.
- `top` is the Pyomo model that is solved. Its *blocks* are the models from `build_model` within it,
  and usually `top` itself is the only one. `analysis.blocks` has a `BlockAnalysis` for each.
- A component is *as built* if the user has not edited it since `build_model`.
- A problem is *separable* if each site's spectrum can be optimized without regard to the others.
- A *surrogate* is a convex approximation of the error that is exact at one design.
"""
