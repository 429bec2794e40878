site_name: jaxdro
site_description: Robust and distributionally robust optimization in JAX
site_dir: build/site
strict: true
# So that the site can be read from disk, without a server.
use_directory_urls: false
exclude_docs: "*.py"
watch: [README.md, jaxdro, notebooks]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

hooks: [docs/hooks.py]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/doctests.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            # Most methods of the sets serve the solvers. api.md lists those meant for users.
            members: false

nav:
  - Start:
      - Home: index.md
      - choosing.md
  - Training:
      - training.md
      - reweighting.md
      - nn.md
      - balls.md
      - sklearn.md
      - "Notebook: robust training": notebooks/1_robust_training.md
      - "Notebook: Wasserstein balls": notebooks/9_wasserstein.md
      - "Notebook: value iteration": notebooks/13_value_iteration.md
  - Robust design:
      - minimize.md
      - regions.md
      - solvers.md
      - counterpart.md
      - gallery.md
      - "Notebook: a design": notebooks/3_robust_design.md
      - "Notebook: a portfolio": notebooks/4_portfolio.md
      - "Notebook: the rope": notebooks/6_rope.md
      - "Notebook: robust linear programs": notebooks/8_robust_linear_programs.md
      - "Notebook: a reactor": notebooks/10_reactor.md
      - "Notebook: learning a set": notebooks/11_learning_a_set.md
  - Stochastic programs:
      - Two stages: two-stage.md
      - multistage.md
      - SMPS files: smps.md
      - "Notebook: a two-stage plan": notebooks/5_two_stage.md
      - "Notebook: a reservoir": notebooks/12_reservoir.md
  - Black boxes:
      - Solving: black-box.md
      - "Notebook: a black box": notebooks/7_black_box.md
  - Layers:
      - solve-qp.md
      - sparse-engine.md
      - spectral-layers.md
      - "Notebook: the primitives": notebooks/2_primitives.md
  - For every job:
      - statuses.md
      - derivatives.md
      - first-call.md
      - devices.md
      - conventions.md
      - api.md
  - Methods:
      - methods/layers.md
      - methods/designs.md
      - methods/convex.md
      - methods/stochastic.md
      - methods/black-boxes.md
  - The project:
      - benchmarks.md
      - reliability.md
      - architecture.md
      - bibliography.md
