site_name: botorch_nested
strict: true
theme:
  name: material
  font: false
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
nav:
  - index.md
  - programs.md
  - reports.md
  - problems.md
  - options.md
  - method.md
  - botorch.md
  - campaigns.md
  - cheap.md
  - objectives.md
  - fidelities.md
  - uncertainty.md
  - spreadsheets.md
  - networks.md
  - integrations.md
  - benchmarks.md
  - paper.md
  - case-study.md
  - troubleshooting.md
  - glossary.md
  - api.md
  - architecture.md
