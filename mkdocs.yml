site_name: bayesms
site_description: Bayesian multistate analysis
use_directory_urls: false # the built site opens from a folder, without a server

theme:
  name: material
  font: false # web fonts would need the network
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

nav:
  - Start here: index.md
  - Analysis files and commands: commands.md
  - Coming from R: from-r.md
  - Data:
      - Your data: data.md
      - Files and dates: files.md
  - Models:
      - The model and its priors: model.md
      - Formulas: formulas.md
      - Extensions: extensions.md
      - Strata, curves and random slopes: terms.md
      - PyMC and ArviZ: pymc.md
  - Kinds of study:
      - States seen at visits: visits.md
      - Recurrent events: recurrent.md
      - Weights: weights.md
      - Missing covariates: missing.md
      - Beyond follow-up: lifetime.md
      - Large data: large-data.md
  - Results:
      - Quantities: quantities.md
      - Checks: checks.md
      - Classical estimators: classical.md
      - Figures and the report: report.md
  - Reference:
      - Methods: methods.md
      - Validation and speed: validation.md
      - Limits: limits.md
      - Architecture: architecture.md
      - API: api.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
