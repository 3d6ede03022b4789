"""Rasters, pictures, stacks of frames and meshes."""
