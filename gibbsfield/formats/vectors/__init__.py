"""Lines and polygons."""
