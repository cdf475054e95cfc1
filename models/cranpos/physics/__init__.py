"""Rates, Fisher information and position errors. Nothing here optimizes a design.

The modules follow the path from a quantizer to a position error:

1. An `Allocation` says how each site quantizes each bin of the band.
2. The `Links` give its rate, and the signal-to-noise ratio (SNR) that it keeps in each bin.
3. A `SignalModel` turns that SNR into Fisher information about the site's range.
4. The module `curves` tabulates the information against the path gain.
5. The subpackage `geometry` combines the sites into the Cramér-Rao bound (CRB) on position.

Equation numbers are those of "Optimal Fronthaul Quantization for Cloud Radio Positioning", by
Jeong, Simeone, Haimovich and Kang. docs/reference/glossary.md lists the symbols.
"""
