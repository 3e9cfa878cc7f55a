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
  - Manual:
      - Tutorial: tutorial.md
      - python.md
      - training.md
      - methods.md
      - gaussian.md
      - Real data:
          - stations.md
          - rain.md
          - gappy.md
          - sites.md
          - globe.md
      - Operations:
          - daily.md
          - batch.md
      - Research:
          - from-the-paper.md
          - own-parts.md
          - own-filter.md
  - Results:
      - results.md
      - results-paper.md
      - results-methods.md
      - speed.md
      - cost.md
      - authors-code.md
      - Running the experiments: experiments.md
  - Reference:
      - files.md
      - glossary.md
      - references.md
      - API:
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
