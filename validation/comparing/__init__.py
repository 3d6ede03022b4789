"""Run filtering methods against the exact answer, and choose among them."""
