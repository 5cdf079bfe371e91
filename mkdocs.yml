# mkdocs build --strict               runs every example, which takes some minutes
# STVCM_EXECUTE=false mkdocs serve    shows the manual at once, without the examples' output
site_name: stvcm
site_description: Regression with coefficients that vary over space and time
use_directory_urls: false # so that the built site also opens from disk
exclude_docs: hooks/
watch: [stvcm, vignettes]

theme:
  name: material
  font: false # nothing is fetched from another host
  features: [content.code.copy, navigation.footer, toc.integrate]
extra_css: [manual.css]
extra:
  execute: !ENV [STVCM_EXECUTE, true]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - docs/hooks/examples.py
  - docs/hooks/mathml.py

plugins:
  - search
  - markdown-exec:
      languages: [python]
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_", "!^(to|from)_state$"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

nav:
  - Overview: index.md
  - vignettes/quick_start.md
  - own-data.md
  - Course:
      - vignettes/course_1_mixed_model.md
      - vignettes/course_2_varying_coefficients.md
      - vignettes/course_3_inference.md
      - vignettes/course_4_groups.md
      - vignettes/course_5_counts_and_correlation.md
      - vignettes/course_6_own_basis.md
      - vignettes/course_7_placebos.md
  - Varying coefficients:
      - fitting.md
      - formulas.md
      - correlation.md
      - totals.md
      - inference.md
      - figures.md
      - mgcv.md
      - methods.md
  - Companion methods:
      - mixed-frequency.md
      - bayes.md
      - local.md
      - accessibility.md
  - Worked examples:
      - vignettes/survey_index.md
      - vignettes/mixed_frequency.md
      - vignettes/bayesian_selection.md
      - vignettes/local_probit.md
      - vignettes/accessibility.md
  - Data and computing:
      - data.md
      - saving.md
      - scale.md
  - API:
      - All public names: api.md
      - reference/fit.md
      - reference/results.md
      - reference/mixed-frequency.md
      - reference/bayes.md
      - reference/local.md
      - reference/accessibility.md
      - reference/datasets.md
      - reference/general.md
  - limits.md
  - benchmarks.md
  - departures.md
  - development.md
