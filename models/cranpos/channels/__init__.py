"""What lies between a target and a site: paths from a model, or from a file."""
