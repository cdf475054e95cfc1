"""The methods that solve the models: for spectra, for O-RAN sections, and for plans."""
