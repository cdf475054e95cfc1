"""Readers for the files that a scenario names, in the forms in which people save them.

Where a file could be read in two ways, a reader raises an `InputError` that names the scenario key
which settles the matter. Where one way is far more likely, the reader takes it, and may warn. Each
part imports only from the parts that are listed above it:

- `text` and `documents` decode bytes, and parse TOML, JSON and YAML.
- `tables` reads CSV files, workbooks and JSON or YAML records as rows of cells.
- `maps` reads GeoJSON, KML, shapefiles, GeoPackages and DXF as points, lines and polygons.
- `file_types` tells from a file's content which of those readers it needs.
- `points` finds the coordinates in a table or a map, and reads site lists.
- `areas` reads the outline of the region, and obstacles with their heights.
- `spectra` reads measured power spectral densities.

Three arguments recur. `key` is the name of the scenario table that names the file, such as "sites"
or "noise", and `options` is that table. `label` is what messages call the file, and its sheet.
"""
