"""Parallel tempering: ladders of laws, and the replicas that climb them."""
