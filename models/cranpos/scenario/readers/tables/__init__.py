"""CSV files, workbooks and lists of records as rows of cells, and the values in those cells."""
