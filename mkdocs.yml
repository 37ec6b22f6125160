# Zensical builds the site from this file: see `make docs`.
site_name: jaxalloc
site_description: Plan a platform's traffic among creators, by differentiable optimal control in JAX
site_dir: build/manual
# Links then work in a site that is opened from disk.
use_directory_urls: false
exclude_docs: |
  site/*.py
  __pycache__
extra_css: [site/style.css]
extra:
  polyfills: [site/iframe-worker.js]

theme:
  variant: classic
  # The theme's own fonts would come from the network.
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  invalid_links: true
  invalid_link_anchors: true

markdown_extensions:
  - plain_pages
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences

plugins:
  - search
  - offline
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
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            inherited_members: true
            filters: ["!^_", "^__call__$"]
            docstring_section_style: list
            docstring_options: {warnings: false}

nav:
  - Start here: index.md
  - For a platform:
      - platform-tutorial.md
      - every-week.md
      - rules.md
      - report.md
  - For research:
      - research-tutorial.md
      - choosing-a-solver.md
      - differentiating.md
      - your-own-model.md
      - fitting-a-model.md
      - noise.md
      - several-machines.md
  - How it works:
      - model.md
      - methods/index-policy.md
      - methods/transcription.md
      - methods/fitting.md
      - methods/learning.md
      - methods/boosts.md
      - methods/tuning.md
  - Evidence:
      - evidence.md
      - accuracy.md
      - performance.md
      - paper.md
  - Reference:
      - glossary.md
      - command-line.md
      - notices.md
      - limits.md
      - totals.md
      - reading-exports.md
      - calibration.md
      - api/verbs.md
      - api/problems.md
      - api/results.md
      - file-formats.md
      - code-map.md
