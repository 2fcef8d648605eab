site_name: jaxopt_price
site_description: American, Bermudan and European option pricing in pure JAX
strict: true
# The site is read from disk, with no network: links name files, and no font is fetched.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }

hooks: [docs/hooks.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            extensions: [docs/docstrings.py]
            filters: ["!^_"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Pricing in Python:
          - conventions.md
          - methods.md
          - sensitivities.md
          - jax.md
          - recipes.md
          - quantlib.md
      - Books:
          - books.md
          - reading-files.md
          - market-data.md
          - forwards.md
          - trading-clock.md
          - risk.md
          - morning.md
      - Vols and calibration:
          - implied-vol.md
          - calibration.md
          - whole-market.md
          - implied-market.md
          - fitting-parameters.md
      - Tools:
          - pictures.md
          - start-up.md
      - Extending the package:
          - own-model.md
          - adding-a-method.md
          - development.md
  - Methods:
      - closed-form.md
      - integral-equation.md
      - adaptive-grid.md
      - finite-differences.md
      - vol-models.md
      - heston.md
      - jumps.md
      - barriers.md
      - trees.md
      - approximations.md
      - monte-carlo.md
      - surface-fit.md
      - benchmarks.md
  - Reference:
      - Python:
          - reference/pricing.md
          - reference/markets.md
          - reference/methods.md
          - reference/books.md
          - reference/calibration.md
          - reference/plots.md
          - reference/extending.md
      - Command line and files:
          - reference/commands.md
          - reference/input-columns.md
          - reference/output-columns.md
          - reference/statuses.md
          - surface-file.md
