"""Measure and adjust the flight strips of one survey."""
