site_name: daskrecon
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true}
  - toc: {permalink: true, toc_depth: 2}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # Options that pass through **options are documented as parameters.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            inherited_members: true
            show_if_no_docstring: true
            show_bases: false
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            merge_init_into_class: true
hooks: [docs/reference.py]
exclude_docs: |
  *.py
  __pycache__/
nav:
  - index.md
  - Walk-throughs:
      - walk-throughs/spect.md
      - walk-throughs/pet.md
      - walk-throughs/x-ray.md
      - walk-throughs/monte-carlo.md
  - Reconstructing:
      - conventions.md
      - methods.md
      - checking.md
      - findings.md
      - pet.md
      - pet-lists.md
      - converging.md
      - studies.md
      - own-methods.md
  - Files: [formats.md, dicom.md, interfile.md, x-ray.md]
  - Clusters: [scaling.md, service.md]
  - The project: [interface.md, reference.md, benchmarks.md, papers.md, architecture.md]
