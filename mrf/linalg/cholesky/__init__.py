"""A multifrontal Cholesky factor on a nested-dissection ordering."""
