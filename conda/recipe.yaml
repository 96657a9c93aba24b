# `make conda` builds this with rattler-build. tests/test_install.py holds it to setup.cfg.
package:
  name: pdal-registration
  version: "0.1.0"

source:
  path: ..

build:
  noarch: python
  script: python -m pip install --no-deps --no-build-isolation .
  python:
    entry_points:
      - pdalreg = registration.cli.main:script

requirements:
  host:
    - python 3.11.*
    - pip
    - setuptools >=70.1
  run:
    - python >=3.11
    - numpy >=2.0
    - scipy >=1.13
    - pykdtree >=1.3.12
    - lazrs-python >=0.7
    - python-neo-lzf >=0.3
    - pyproj >=3.6
    - rasterio >=1.4
    - shapely >=2.1
    - pyogrio >=0.9
    - matplotlib-base >=3.8.4
    - jinja2 >=3.1.2
    - numba >=0.60
    - threadpoolctl >=3
    - loky >=3.4
    - cloudpickle >=3
    - rich >=13
    - requests >=2.31
    - py-opencv >=4.10.0
  run_constraints:
    # PROJ takes any sqlite, and an older one overwrites libsqlite's library, which breaks GDAL.
    - sqlite >=3.40

tests:
  # A rejected alignment has the exit status 3, and so fails the test.
  - script:
      - python -c "import cv2, lzf, pyogrio, pdal_filters"
      - pdalreg demo --output demo
      - pdalreg align demo/fixed.laz demo/moving.laz -o aligned.laz --report report.html
      - pdalreg align demo/fixed.tif demo/moving.tif -o aligned.tif

about:
  summary: Align point clouds and DEMs, and learn when not to trust the result
  license: MIT
  license_file: LICENSE
