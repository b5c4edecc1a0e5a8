"""The makers' own formats, which are read but not written."""
