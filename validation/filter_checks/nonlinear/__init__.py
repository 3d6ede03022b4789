"""Problems, reference recursions and slips for extended and sigma-point filters."""
