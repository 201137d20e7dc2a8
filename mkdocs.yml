site_name: pdsolve
site_description: Constrained convex optimization in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Using it:
      - modelling.md
      - gallery.md
      - solving.md
      - batches.md
      - large-problems.md
      - derivatives.md
      - cvxpy.md
      - files.md
  - Methods:
      - methods.md
      - papers/dual-subgradient.md
      - papers/virtual-queue.md
      - papers/lalm.md
      - papers/pdig.md
      - writing-a-method.md
  - benchmarks.md
  - reference.md
  - architecture.md
