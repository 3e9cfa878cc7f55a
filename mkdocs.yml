site_name: jenjoi
site_description: Generative data assimilation in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Guides:
      - Tutorial: tutorial.md
      - from-the-paper.md
      - python.md
      - files.md
      - stations.md
      - rain.md
      - gappy.md
      - sites.md
      - globe.md
      - daily.md
      - batch.md
      - own-parts.md
      - own-filter.md
  - Background:
      - methods.md
      - gaussian.md
      - results.md
      - results-paper.md
      - authors-code.md
      - speed.md
      - experiments.md
      - glossary.md
      - references.md
  - API reference:
      - api/filtering.md
      - api/models.md
      - api/methods.md
      - api/diffusion.md
      - api/observations.md
      - api/scores.md
      - api/systems.md
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            members_order: source
            docstring_options: {warnings: false}
