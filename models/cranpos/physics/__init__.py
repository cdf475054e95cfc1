"""Array mathematics: rate, information, position error, covers and proofs. No solver."""
