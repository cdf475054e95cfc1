"""The methods that solve the models: for spectra, for O-RAN sections, and for plans.

Start at solve.py for the public functions, and at dc.py for the paper's Algorithm 1.
"""
