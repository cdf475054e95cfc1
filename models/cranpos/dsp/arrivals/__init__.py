"""Two-step TDoA location: from real receivers' frames to times of arrival, and on to a position.

The first step is `toa.estimate_toas`. It runs these modules in order:

- `whitening` flattens each site's spectrum.
- `acquisition` finds the sites that hear one signal, by the search in `cross_ambiguity`.
- `cross_spectra` reduces the tones to the cross-spectra of all pairs of sites.
- `coherence` estimates each site's SNR across the band.
- `lobes` chooses among the peaks of the likelihood, and `delays` climbs the chosen one.

`pooling` combines several such estimates, from the batches of a long recording or from references.

The second step is `multilateration`, which fits a position to the times. `outliers` has the tests
that exclude a site from that fit, and `confidence` gives the ellipse.
"""
