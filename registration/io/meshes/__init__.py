"""OBJ, STL and glTF. A file that goes back to its own format keeps all but its coordinates.

Why no library: trimesh splits and reorders an OBJ's vertices at its texture seams, cuts its
polygons into triangles, and writes materials anew.
"""
