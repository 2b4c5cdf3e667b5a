site_name: hglmm
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            docstring_options:
              warn_missing_types: false
nav:
  - index.md
  - Tutorials: [tutorials/survey.md, tutorials/areas.md, tutorials/prevalence.md, tutorials/trial.md, tutorials/community.md, tutorials/points.md, tutorials/sources.md, tutorials/time.md, tutorials/large.md]
  - command-line.md
  - Reference:
      - formulas.md
      - terms.md
      - smooths.md
      - families.md
      - repeated.md
      - responses.md
      - estimators.md
      - analyses.md
      - totals.md
      - figures.md
      - papers.md
      - python.md
      - saved-fits.md
      - api.md
  - Background: [troubleshooting.md, from-r.md, mathematics.md, performance.md, studies.md]
