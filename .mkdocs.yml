site_name: nlpkit
site_description: Constrained nonlinear optimisation for JAX
theme: readthedocs
nav:
  - index.md
  - modelling.md
  - kinks.md
  - fits.md
  - results.md
  - methods.md
  - batches.md
  - sensitivities.md
  - derivative-free.md
  - large-problems.md
  - sas-iml.md
  - scipy.md
  - success.md
  - failures.md
  - limits.md
  - benchmarks.md
  - algorithm.md
  - architecture.md
  - api.md
  - CHANGELOG.md
validation:
  anchors: warn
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
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
