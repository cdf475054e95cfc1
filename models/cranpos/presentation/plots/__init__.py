"""Pictures of scenarios, designs, simulations, studies and fixes, drawn with Matplotlib."""
