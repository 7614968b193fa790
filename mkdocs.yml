site_name: cvar-anchor-scale
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [pymdownx.superfences, { toc: { permalink: true } }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
nav:
  - index.md
  - Start: [install.md, tutorial.md, idea.md]
  - How to: [learn.md, fitting.md, terms.md, explaining.md, prediction.md, warehouse.md, lakehouse.md, cluster.md, batch.md, drift.md, python.md]
  - Reference: [spec.md, job-file.md, input.md, commands.md, api.md, formats.md, performance.md, glossary.md]
  - Background: [method.md, robustness.md, variants.md, paper.md, architecture.md, kernel.md, warehouse-design.md]
