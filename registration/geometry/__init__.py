"""Neighbours, sampling, normals and matching, on plain arrays in a local frame."""
