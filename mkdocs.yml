site_name: olecache
# `make docs` copies the pages here, so that the same relative links work in the repository.
docs_dir: build/pages
site_dir: build/site
strict: true
use_directory_urls: false
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

theme: {name: readthedocs, navigation_depth: 3}
markdown_extensions: [{toc: {permalink: true}}]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [tools/runtime_docstrings.py]
            allow_inspection: false
            show_overloads: false
            inherited_members: true
            filters: ["!^_"]
            merge_init_into_class: true
            line_length: 88
            separate_signature: true
            show_signature_annotations: true
            show_bases: false
            show_source: false
            show_root_toc_entry: false
            docstring_section_style: list

nav:
  - Overview: README.md
  - Manual:
      - docs/guide.md
      - docs/services.md
      - docs/shared.md
      - docs/memoize.md
      - docs/frameworks.md
      - docs/metrics.md
      - docs/replay.md
      - docs/reference.md
  - API reference:
      - docs/api/olecache.md
      - docs/api/keys.md
      - docs/api/shared.md
      - docs/api/contrib.md
      - docs/api/metrics.md
      - docs/api/policies.md
      - docs/api/replay.md
      - docs/api/bandit.md
  - Project:
      - docs/benchmarks.md
      - docs/policy.md
      - docs/architecture.md
      - CONTRIBUTING.md
      - CHANGELOG.md
