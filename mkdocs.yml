site_name: jaxconv
site_description: Undo blur in signals, photographs and volumes, and get the edges right.
use_directory_urls: false  # So that the built pages also open from a folder.
exclude_docs: "*.py"
hooks: [docs/reference.py]
watch: [jaxconv]
extra_css: [wide.css]

validation:
  links:
    anchors: warn

theme:
  name: material
  font: false  # Nothing is fetched from elsewhere.
  features: [navigation.tabs, navigation.footer, content.code.copy]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # As GitHub's.

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/reference.py:FencedExamples"]
            docstring_options: {warnings: false}  # tests/test_docs.py checks the arguments.
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

# docs/reference.py adds the reference.
nav:
  - Start:
      - index.md
      - tutorial-strategies.md
      - tutorial-own-method.md
      - tutorial-training.md
      - first-restoration.md
      - installing.md
      - migrating.md
  - Library:
      - boundaries.md
      - operators.md
      - priors.md
      - methods.md
      - iterating.md
      - learned.md
      - differentiating.md
      - pytorch.md
      - equation.md
      - accelerators.md
  - Studies:
      - sweeps.md
      - sweep-problems.md
      - sweep-plugins.md
      - sweep-results.md
      - findings.md
  - Restoring files:
      - photographs.md
      - stacks.md
      - stars.md
      - errors.md
      - deblur.md
      - psf.md
      - optics.md
      - point-sources.md
      - files.md
      - metadata.md
  - Project:
      - figures.md
      - contributing.md
      - architecture.md
      - native.md
