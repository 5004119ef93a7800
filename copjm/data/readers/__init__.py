"""Files and data frames to tables of cells. One module a format."""
