"""Tie a survey to control points, altimetry or targets."""
