"""Points and places, from text tables and point clouds."""
