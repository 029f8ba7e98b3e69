site_name: sklearn_medshift
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            heading_level: 3
nav:
  - index.md
  - effects.md
  - interventions.md
  - learners.md
  - curves.md
  - diagnostics.md
  - study-design.md
  - incomplete-data.md
  - data.md
  - searches.md
  - parallel.md
  - several-mediators.md
  - reporting.md
  - limits.md
  - method.md
  - glossary.md
  - from-r.md
  - benchmarks.md
  - api.md
  - contributing.md
