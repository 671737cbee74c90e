site_name: il7jax
strict: true
use_directory_urls: false  # so that the pages also open straight from the disk
exclude_docs: |
  site.py
  __pycache__/
hooks: [docs/site.py]
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            docstring_options: {warnings: false}
nav:
  - Home: index.md
  - Getting started: [tutorial.md, other-programs.md, glossary.md]
  - Fitting: [data.md, models.md, own-models.md, outcomes.md, fitting.md, diagnostics.md]
  - After a fit: [studies.md, recovery.md, protocols.md, design.md, density.md]
  - How it runs: [method.md, speed.md, cluster.md, troubleshooting.md, CHANGELOG.md]
  - For programmers: [api.md, reference.md, architecture.md]
