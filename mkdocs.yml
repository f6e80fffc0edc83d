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
  - choosing.md
  - Replace LBFGS:
      - Tutorial: tutorials/lbfgs.md
      - running.md
      - closures.md
      - frameworks.md
      - constraints.md
      - nonconvex.md
  - Probes:
      - tutorials/probe.md
      - linear_model.md
  - PINNs and curves:
      - tutorials/pinn.md
      - PINNs and least squares: least_squares.md
  - Many fits:
      - tutorials/maps.md
      - batched.md
  - Error bars and gradients:
      - tutorials/leaderboard.md
      - tutorials/penalties.md
      - inference.md
  - Training loops:
      - tutorials/adam.md
      - minibatch.md
      - distributed.md
  - Any run:
      - tensorboard.md
      - checkpoints.md
      - devices.md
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
      - glossary.md
      - bibliography.md
  - Evidence and internals:
      - benchmarks.md
      - papers.md
      - architecture.md
