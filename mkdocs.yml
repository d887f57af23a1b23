# `python3 run.py docs` builds the manual into site/, which then works from the disk, offline.
site_name: nashgym
strict: true
use_directory_urls: false
exclude_docs: /site/
hooks: [docs/site/pages.py, docs/site/offline.py]
extra_css: [assets/manual.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: "*.source.md"

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_options: {warnings: false, returns_multiple_items: false}
            docstring_section_style: list
            filters:  # the second hides methods that only nashgym itself calls
              - "!^_"
              - "!^(pack_.*|of|take|join|structure|rate_weights|gap|renamed|nearest|extent|inner_point)$"
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# Paths are those of the repository, so the same links work here and on a code host.
nav:
  - Overview: README.md
  - Learn:
      - docs/tutorial.md
      - docs/maths.md
      - docs/glossary.md
      - docs/paper.md
  - Rank and report:
      - docs/learning-curves.md
      - docs/benchmark.md
      - docs/episodes.md
      - docs/selection.md
      - docs/evaluation.md
      - docs/reporting.md
      - baselines/leaderboard.md
  - How to:
      - docs/policies.md
      - docs/training.md
      - docs/frameworks.md
      - docs/convex-games.md
      - docs/channel-files.md
      - docs/utilities.md
      - docs/shared-limits.md
      - docs/wireless.md
      - docs/sweeps.md
  - Reference:
      - docs/environments.md
      - docs/scenarios.md
      - docs/scenario-files.md
      - docs/algorithms.md
      - docs/diagnose.md
      - docs/performance.md
      - docs/limits.md
      - docs/api.md
      - docs/architecture.md
      - CONTRIBUTING.md
  - Every public name:
      - reference/nashgym.md
      - reference/nashgym.algorithms.md
      - reference/nashgym.sets.md
      - reference/nashgym.learning.md
      - reference/results.md
