site_name: sklearn_medshift
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  icon:
    logo: material/source-fork
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: blue grey
      accent: blue
      toggle: {icon: material/weather-night, name: Dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: blue grey
      accent: blue
      toggle: {icon: material/weather-sunny, name: Light}
extra:
  generator: false
  # With a script of this name, the offline plugin fetches none from the web.
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/manual.css]
hooks: [manual/outputs.py, manual/maths.py]
exclude_docs: ruff.toml
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - abbr
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.snippets: {base_path: [manual], auto_append: [terms.md], check_paths: true}
  - pymdownx.superfences
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [manual/docstrings.py]
            docstring_style: numpy
            docstring_section_style: list
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            heading_level: 2
nav:
  - A first answer: index.md
  - choosing.md
  - Case studies:
      - A cohort: cases/cohort.md
      - An intermediate confounder: cases/confounder.md
      - A time to an event: cases/time-to-event.md
      - A discount: cases/discount.md
      - Several visits: cases/visits.md
  - Guide:
      - guide/effects.md
      - guide/interventions.md
      - guide/data.md
      - guide/study-design.md
      - guide/incomplete-data.md
      - guide/learners.md
      - guide/diagnostics.md
      - guide/a-warning.md
      - guide/several-mediators.md
      - guide/other-splits.md
      - guide/outcomes.md
      - guide/populations.md
      - guide/several-exposures.md
      - guide/over-time.md
      - guide/long-tables.md
      - guide/reporting.md
      - guide/results.md
      - guide/curves.md
      - guide/whom.md
      - guide/searches.md
      - guide/parallel.md
  - Reference:
      - limits.md
      - file-format.md
      - method.md
      - glossary.md
      - from-r.md
      - benchmarks.md
      - contributing.md
  - API:
      - api.md
      - api/stochastic.md
      - api/interventional.md
      - api/longitudinal.md
      - api/policy-tree.md
      - api/conditional.md
      - api/interventions.md
      - api/result.md
      - api/curve.md
      - api/reports.md
      - api/learners.md
      - api/metrics.md
