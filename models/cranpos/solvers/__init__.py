"""Finding and driving solvers. Every solver quirk lives here."""
