site_name: phjax
site_description: Phase-type risk theory as jittable, differentiable JAX functions
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Laws: laws.md
  - Models: models.md
  - Fitting:
      - Laws from data: fitting.md
      - Dated claims: dated-claims.md
      - Covariates: covariates.md
  - The four views:
      - Aggregate claims: aggregate.md
      - Ruin: ruin.md
      - Dividends: dividends.md
      - Shot noise: shot-noise.md
  - Totals as laws: totals.md
  - Pricing: pricing.md
  - Reinsurance: reinsurance.md
  - Portfolios: portfolios.md
  - Batches: batches.md
  - jit, vmap, grad and devices: jax.md
  - Plots and files: tools.md
  - Accuracy and limits: accuracy.md
  - Performance: performance.md
  - Methods: methods.md
  - Coming from R: from-r.md
  - Coming from gemact or aggregate: from-python.md
  - Architecture: architecture.md
  - API reference: api.md
markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            filters: ["!^_"]
            extensions: [docs/fence_examples.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
