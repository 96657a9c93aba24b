site_name: pdal-registration
use_directory_urls: false  # So that site/index.html opens without a server.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
watch: [README.md, CONTRIBUTING.md]
extra_css: [style.css]

theme:
  name: material
  font: false  # Nothing is fetched, by the build or by a page.
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.footer, navigation.tabs]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.magiclink
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:ImportedDocstrings]
            docstring_style: numpy
            # tests/test_public_api.py checks the parameters.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - how-to/install.md
      - how-to/clouds.md
      - how-to/rasters.md
      - how-to/control.md
      - how-to/strips.md
      - how-to/many-scans.md
      - how-to/meshes.md
      - how-to/inspection.md
      - how-to/change.md
      - how-to/pdal.md
      - how-to/qgis.md
      - how-to/objects.md
      - how-to/urls.md
      - how-to/crs.md
      - how-to/report.md
      - how-to/view.md
      - how-to/validation.md
      - how-to/large.md
      - how-to/clusters.md
      - how-to/other-tools.md
  - Methods:
      - how-to/choosing.md
      - verdict.md
      - methods/auto.md
      - Local registration: [methods/icp.md, methods/nuth-kaab.md, methods/gp-rigid.md]
      - Global registration:
          - methods/ransam.md
          - methods/correlation.md
          - methods/fpfh.md
          - methods/cpd.md
          - methods/intensity.md
      - Height corrections:
          - methods/vertical-shift.md
          - methods/tilt.md
          - methods/deramp.md
          - methods/bias.md
      - Nonrigid registration: [methods/blockwise.md, methods/gp.md, methods/probreg.md]
      - Absolute accuracy: [control.md, methods/check.md]
      - methods/multiscan.md
      - methods/strips.md
      - methods/change.md
      - Filters: [methods/apply.md, methods/normals.md, methods/features.md, methods/curves.md]
  - Reference:
      - reference/commands.md
      - reference/api.md
      - reference/options.md
      - reference/files.md
      - reference/formats.md
      - reference/glossary.md
      - reference/bibliography.md
  - benchmarks.md
  - Development: [contributing.md, architecture.md]
