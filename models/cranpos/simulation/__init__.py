"""What a design achieves: fading averages, and the whole chain in real bits."""
