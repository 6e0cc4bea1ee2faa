site_name: jaxmsm
site_description: Fast, differentiable multistate models for panel data, on JAX
site_dir: build/site
strict: true
use_directory_urls: false # so that the pages also open from disk

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
            inherited_members: true
            members: false # each page lists the public ones
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - tutorial.md
  - from-msm.md
  - Data: [data.md, files.md]
  - Models:
      - markov.md
      - age.md
      - hidden.md
      - mixtures.md
      - random-effects.md
      - custom.md
      - case-control.md
      - noisy-covariate.md
  - Results:
      - fitting.md
      - predictions.md
      - checks.md
      - posteriors.md
      - imputations.md
      - figures.md
      - saving.md
  - Planning: [studies.md, simulation.md]
  - Genetics: [screens.md, biobank.md, genes.md, genotypes.md]
  - Running: [command-line.md, clusters.md, gpu.md, compiling.md, jax.md]
  - Background: [methods.md, papers.md, performance.md, architecture.md]
  - Reference:
      - reference.md
      - reference/data.md
      - reference/models.md
      - reference/measurements.md
      - reference/fitting.md
      - reference/results.md
      - reference/studies.md
      - reference/screens.md
      - reference/figures.md
      - reference/jax.md
      - reference/errors.md
