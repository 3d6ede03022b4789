"""One multigrid hierarchy for two jobs: solving, and sampling with the exact law."""
