"""One-site sweeps over flat arrays: a general kernel, and fast ones for fields that allow them."""
