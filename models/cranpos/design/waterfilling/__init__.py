"""Water-filling: each site's exact optimum under line of sight, found without a solver.

A site's information about range is the second moment of the SNR that it forwards, about that
SNR's mean frequency. About a fixed reference frequency it is a sum over bins, and so is the rate.
A Lagrange multiplier on the rate limit, the price of a nat, then makes every bin a problem of its
own with a closed form. This is water-filling, and the price plays the part of the water level.

The steps, and the files that hold them:

1. `screening` guesses the mean frequency, and picks the bins that are likely to be sent. This only
   saves time in a wide band, and the choice is checked afterwards.
2. `pricing` finds, for one reference frequency, the price at which the bins spend the capacity.
3. `mean_frequency` repeats step 2 until the reference is the mean frequency of its own design.
4. `optimum` has the entry point, `waterfill`, which runs these steps and returns the allocation
   with the value of the Lagrangian dual. That is an upper bound on the information of any design.

Start reading at `pricing`. With symmetric spectra, as in the paper, the mean frequency is 0 and
step 2 is all that runs.

In these files, m is the fraction of its SNR that a forwarded tone keeps, and s is its effective
peak SNR, as in `physics.rate`. docs/explanation/model.md has the mathematics, and writes m as u.
"""
