"""Gaussian fields, their priors, and the faults and creases that cut them."""
