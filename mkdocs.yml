site_name: torchid
site_description: Interpolative decomposition for PyTorch, with data selection and LoRA initialisation
use_directory_urls: false  # So that the pages also open from a folder.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
hooks: [docs/hooks.py]
exclude_docs: |
  /hooks.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - admonition
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            heading_level: 2
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/choose-and-finetune.md
      - tutorials/clean-a-data-set.md
      - tutorials/from-a-bad-answer.md
      - tutorials/an-id-inside-a-model.md
  - Guides:
      - audit.md
      - data-selection.md
      - deduplication.md
      - influence.md
      - extraction.md
      - lora.md
      - evaluation.md
      - methods.md
      - operators.md
      - learned-choice.md
      - data.md
      - large-pools.md
      - scipy.md
      - upgrading.md
  - Results:
      - benchmarks.md
      - audit-results.md
      - selection-results.md
      - deduplication-results.md
      - extraction-results.md
      - lora-results.md
  - Reference:
      - api.md
      - api/torchid.md
      - api/nn.md
      - api/data_selection.md
      - api/evaluation.md
      - api/lora.md
      - api/scipy_compat.md
      - formats.md
      - architecture.md
