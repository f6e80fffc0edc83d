site_name: torch_regnewton
site_description: Newton's method for PyTorch that converges from any start and needs no tuning
strict: true
use_directory_urls: false # so that site/index.html also works as a file
exclude_docs: extensions/

theme:
  font: false # the site loads nothing from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra_css: [style.css]

markdown_extensions:
  - def_list
  - formulas:Formulas
  - tables
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/extensions/docstrings.py]
            docstring_options: { warnings: false }
            docstring_section_style: list
            heading_level: 2
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: index.md
  - Tutorials:
      - Replace LBFGS: tutorials/lbfgs.md
      - Fit a linear probe: tutorials/probe.md
      - Solve a PINN: tutorials/pinn.md
      - Fit every pixel of an image stack: tutorials/maps.md
      - A leaderboard with intervals: tutorials/leaderboard.md
      - Tune a penalty for each feature: tutorials/penalties.md
      - Train in an Adam loop: tutorials/adam.md
      - Read a run in TensorBoard: tutorials/tensorboard.md
  - Guides:
      - choosing.md
      - running.md
      - closures.md
      - frameworks.md
      - linear_model.md
      - least_squares.md
      - batched.md
      - inference.md
      - minibatch.md
      - constraints.md
      - nonconvex.md
      - distributed.md
      - devices.md
      - checkpoints.md
      - troubleshooting.md
      - upgrading.md
  - The methods:
      - search.md
      - curvature.md
      - geometry.md
      - methods.md
      - guarantees.md
  - Reference:
      - reference/optimizers.md
      - reference/linear_model.md
      - reference/batched.md
      - reference/inference.md
      - reference/prox.md
      - reference/reports.md
      - tensorboard.md
      - glossary.md
      - bibliography.md
  - Evidence and internals:
      - benchmarks.md
      - papers.md
      - architecture.md
