"""The driver, the protocol of a method, and what they return."""
