site_name: lpmdp
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
hooks: [scripts/site_hooks.py]
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            filters: ["!^_"]
validation:
  anchors: warn
nav:
  - index.md
  - With records: [records.md, vehicles.md, mains.md, components.md, asset-risk.md, updating.md, diff.md, portfolio.md, risk.md, fits.md, reports.md]
  - With a model of your own: [tutorial.md, proof-tests.md, pf-interval.md, spares.md, limits.md, modelling.md, own-models.md, time.md, total-cost.md, warm-starts.md, together.md, storm.md, gallery.md, hidden-wear.md, when-not.md]
  - With thin data: [thin-data.md, hedge.md, robust.md]
  - To audit: [checks.md, mathematics.md, engines.md, papers.md, performance.md, architecture.md]
  - Kinds:
      - kinds/inspection.md
      - kinds/periodic-inspection.md
      - kinds/condition.md
      - kinds/replacement.md
      - kinds/renewal.md
      - kinds/imperfect-pm.md
      - kinds/components.md
      - kinds/fleet.md
      - kinds/table.md
  - Reference: [commands.md, python.md, api.md, files.md, tables.md, glossary.md, bibliography.md, CHANGELOG.md]
