"""Water-filling: each site's exact optimum under line of sight, found without a solver."""
