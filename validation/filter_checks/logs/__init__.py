"""Tests of a recorded run."""
