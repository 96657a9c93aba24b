"""PDAL stages."""
