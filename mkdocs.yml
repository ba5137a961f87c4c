site_name: gamformula
site_description: R-style statistical models for pandas
use_directory_urls: false # so that site/index.html opens from the disk
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from the network
  navigation_depth: 3
extra_css: [manual.css]
hooks: [docs/api_hook.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn

nav:
  - Home: index.md
  - Getting started:
      - From R: from-r.md
      - From statsmodels and lifelines: from-python.md
      - Differences from R: differences-from-r.md
      - Formulas: formulas.md
      - Data: data.md
  - Choosing a model:
      - Linear models and GLMs: linear-models.md
      - Additive models: additive-models.md
      - Adaptive splines: adaptive-splines.md
      - Matched sets: matched-sets.md
      - Cox models: cox.md
      - Parametric survival: parametric-survival.md
      - Survival curves: survival-curves.md
      - Competing risks: competing-risks.md
      - Ordered responses: ordered-responses.md
      - Further responses: further-responses.md
      - Mixed models: mixed-models.md
      - Correlated errors and surveys: correlated-data.md
  - Reading and reporting a fit:
      - Tests and intervals: inference.md
      - Effects and contrasts: effects.md
      - Resampling: resampling.md
      - Choosing among models: model-selection.md
      - Missing values and prediction models: prediction-models.md
      - From a fit to a paper: paper.md
      - Plots: plots.md
      - Tables and reports: reports.md
      - Saving a fit: saving.md
      - Other libraries: other-libraries.md
      - Large data: large-data.md
  - Reference:
      - Warnings: warnings.md
      - Limits: limits.md
      - Performance: performance.md
      - Methods: methods.md
      - API: api.md
      - Architecture: architecture.md
