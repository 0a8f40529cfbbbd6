# `make docs` builds the manual into site/. It needs no network, and does not import jaxbeta.
site_name: jaxbeta
site_description: Bayesian inference for time series of rates and proportions, in JAX
use_directory_urls: false  # So that site/index.html opens without a server.
exclude_docs: "*.py*"

strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Its fonts would come from the network.
  palette: { primary: white, accent: blue }
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            allow_inspection: false
            extensions: [docs/signatures.py]
            filters: ["!^_"]
            heading_level: 3
            members: false  # Most methods are internal. A page lists the public ones, or gives null for all.
            members_order: source
            merge_init_into_class: true
            preload_modules: [jaxbeta_kernels]
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start here:
      - index.md
      - tutorial.md
      - choosing.md
  - Recipes:
      - recipes-questions.md
      - recipes-models.md
  - Models:
      - hierarchical.md
      - filters.md
      - arma.md
      - autoregression.md
      - regression.md
      - shares.md
      - observations.md
      - interventions.md
  - Using them:
      - data.md
      - command-line.md
      - results.md
      - plots.md
      - evaluation.md
      - studies.md
  - Research code:
      - kernels.md
      - sampler.md
      - state-space.md
      - accelerators.md
  - API reference:
      - api/functions.md
      - api/results.md
      - api/models.md
      - api/components.md
      - api/kernels.md
  - Evidence:
      - performance.md
      - papers.md
      - papers-hierarchical.md
      - papers-filters.md
      - papers-regression.md
  - Maintaining:
      - formats.md
      - architecture.md
