"""Measuring a rough surface: its spectrum, exponent, grain and moments."""

from mrf.metrology.measurement import Measurement, measure

__all__ = ["Measurement", "measure"]
