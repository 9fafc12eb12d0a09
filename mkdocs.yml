site_name: jaxdag
site_description: Bayesian learning of causal graphs, on JAX
site_dir: build/manual
use_directory_urls: false
strict: true
exclude_docs: "*.py"

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 4 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            inherited_members: true
            filters: ["!^_"]
            separate_signature: true
            line_length: 88
            docstring_section_style: list
            docstring_options:
              # A class documents the fields that Equinox turns into its arguments.
              warn_unknown_params: false
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false

nav:
  - index.md
  - Tutorial: tutorial.md
  - Guides:
      - data.md
      - knowledge.md
      - effects.md
      - curves.md
      - missing.md
      - convergence.md
      - ancestral.md
      - sharing.md
      - studies.md
      - devices.md
      - pure.md
      - extending.md
      - switching.md
  - Reference:
      - api.md
      - command-line.md
      - model.md
      - storage.md
  - How it works:
      - methods.md
      - sampler.md
      - chains.md
      - candidates.md
      - search.md
      - ancestral-search.md
      - benchmarks.md
      - race.md
      - architecture.md
