"""Text as people save it: encodings, tables and point clouds."""
