"""Rasters and layers of shapes."""
