"""Checks of anyone's Kalman filter or smoother."""
