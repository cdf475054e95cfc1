"""The file formats that receivers record in."""
