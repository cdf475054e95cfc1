"""Lists of points, such as sites or the corners of a region, from a table or a map."""
