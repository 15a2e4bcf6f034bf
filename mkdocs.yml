site_name: pystanpfa
site_description: Bayesian phylogenetic factor analysis in Python, on Stan
use_directory_urls: false
hooks: [docs/hooks.py]
watch: [vignettes, pystanpfa]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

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
            show_labels: false
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            separate_signature: true
            filters: ["!^_"]

nav:
  - Home: index.md
  - Guide:
      - first-analysis.md
      - other-methods.md
      - input.md
      - landmarks.md
      - full.md
      - mixed.md
      - model.md
      - covariates.md
      - choosing.md
      - selection.md
      - runs.md
      - processes.md
      - sequences.md
      - results.md
      - rates.md
      - rotations.md
      - figures.md
      - warnings.md
      - checks.md
      - julia.md
  - Vignettes:
      - vignettes/aquilegia.md
      - vignettes/yeast.md
      - vignettes/mammals.md
      - vignettes/turtles.md
      - vignettes/snakes.md
      - vignettes/landmarks.md
      - vignettes/extending.md
      - vignettes/cmdstanpy.md
  - Stan:
      - terms.md
      - extending.md
      - cmdstan.md
      - arviz.md
      - stan.md
  - Reference:
      - glossary.md
      - mathematics.md
      - python.md
      - Command line: commands.md
      - files.md
      - samplers.md
      - validation.md
      - performance.md
