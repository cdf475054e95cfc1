"""Designs for O-RAN radios, which send whole physical resource blocks (PRBs).

Such a radio cannot send a share of a bin. It sends sections, which are runs of blocks in one
symbol, in block floating point with one mantissa width. Each site is designed on its own:

- `range_cost` says what a choice of blocks costs, in squared range error.
- `patterns` lays out regular sections that fit the link.
- `prb_allocation` takes the best pattern, and improves it by a local search.
- `milp` improves that result on a small grid, and proves a lower bound on the cost.
- `network_design` runs these for every site, and makes the design.
"""
