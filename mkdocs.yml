site_name: jaxcarma
site_dir: build/site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
hooks: [docs/hooks.py]
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - fenced_code
  - toc: {permalink: true, slugify: !!python/name:markdown.extensions.toc.slugify_unicode ""}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_", "!^tree_"]
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Start: index.md
  - Tutorials:
      - A light curve: astronomy.md
      - A load or a price: energy.md
      - A JAX model: numpyro.md
      - Real series: examples.md
  - How to:
      - Read a file: input.md
      - Use a result: results.md
      - Add seasons and regressors: seasons.md
      - Fit several bands: bands.md
      - Fit jumps and heavy tails: drivers.md
      - Set a prior: priors.md
      - Fit many series: surveys.md
      - Simulate: simulation.md
      - Fit any spectrum: spectra.md
      - Combine features: combinations.md
      - Act on a warning: troubleshooting.md
  - Methods:
      - Choosing a method: methods.md
      - Uneven times: uneven.md
      - The exact likelihood: exact.md
      - Calibration: calibration.md
      - Conventions: conventions.md
      - The paper: paper.md
      - Benchmarks: benchmarks.md
  - Reference:
      - Overview: api.md
      - Functions and classes: reference.md
      - Development: development.md
