"""Files on HTTP and S3 servers: their names, their bytes by range, and GDAL's way to them."""
