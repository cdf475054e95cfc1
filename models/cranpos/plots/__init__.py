"""Pictures of designs, plans, studies and simulations."""
