"""Filters under test that run in another process, where they can crash or hang."""
