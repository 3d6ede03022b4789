"""The filter that keeps a KL-optimal inverse Cholesky factor."""
