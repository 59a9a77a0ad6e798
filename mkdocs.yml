site_name: torchshp
site_description: Batched emulators of computer simulators, with honest error bars
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2

nav:
  - index.md
  - Tutorials:
      - tutorials/first-emulator.md
      - tutorials/budget.md
      - tutorials/stochastic.md
      - tutorials/calibration.md
      - tutorials/failure.md
      - tutorials/amplifier.md
  - How to fit:
      - models.md
      - inputs-and-outputs.md
      - data.md
      - fidelities.md
      - fields.md
      - large-designs.md
      - batches.md
      - validation.md
  - How to use an emulator:
      - adaptive-design.md
      - goals.md
      - other-programs.md
      - analysis.md
      - uncertain-inputs.md
      - plots.md
      - export.md
  - How to work with other tools:
      - training.md
      - botorch.md
      - scikit-learn.md
      - own-model.md
      - studies.md
      - many-machines.md
  - Explanation:
      - emulate.md
      - method.md
      - estimators.md
      - benchmarks.md
      - paper.md
      - architecture.md
  - Reference:
      - command-line.md
      - file-format.md
      - reference/torchshp.md
      - reference/validation.md
      - reference/design.md
      - reference/analysis.md
      - reference/plots.md
      - reference/studies.md
      - reference/kernels.md
      - reference/problems.md

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_toc_entry: false
            show_source: false
