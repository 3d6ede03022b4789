"""The two filters of Chin, Karl and Willsky: the masked series and the band sweeps."""
