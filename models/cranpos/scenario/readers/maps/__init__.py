"""Vector map formats (GeoJSON, KML, shapefile, GeoPackage and DXF) as plain shapes."""
