site_name: stvcm
theme: readthedocs
nav:
  - index.md
  - Varying coefficients:
      - fitting.md
      - formulas.md
      - correlation.md
      - inference.md
      - mgcv.md
      - methods.md
  - Companion methods:
      - mixed-frequency.md
      - bayes.md
      - local.md
      - accessibility.md
  - Reference:
      - data.md
      - saving.md
      - scale.md
      - api.md
      - limits.md
      - benchmarks.md
      - development.md
