"""Checks of anyone's Markov kernel or generator of draws."""
