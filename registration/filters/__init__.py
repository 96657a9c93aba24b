"""Stages that only add dimensions to a cloud."""
