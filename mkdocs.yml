site_name: gibbsfield
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  site.py
  __pycache__/
hooks: [docs/site.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tasks: [studies.md, fractals.md, verifying.md, interpolation.md, edges.md, tracking.md]
  - Models: [gaussian-fields.md, likelihoods.md, sampling.md, filters.md]
  - Look-up:
      [coordinates.md, formats.md, scaling-out.md, gallery.md, conventions.md, limits.md,
       performance.md, accuracy.md, architecture.md, papers.md]
  - Reference:
      [reference/gibbsfield.md, reference/mrf.md, reference/samplers.md, reference/filters.md,
       reference/validation.md]
