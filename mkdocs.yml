site_name: lpmdp
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
extra_css: [site.css]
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
  - Start here:
      - Overview: index.md
      - which-model.md
      - tutorial.md
      - when-not.md
  - Decide for one asset:
      - Economic life: economic-life.md
      - PM interval: pm-interval.md
      - P-F interval: pf-interval.md
      - Proof tests: proof-tests.md
      - Spare parts and crews: spares.md
      - hidden-wear.md
  - Plan for a fleet:
      - records.md
      - Capital programme: portfolio.md
      - Contingency: contingency.md
      - Vehicles: vehicles.md
      - Water mains: mains.md
      - components.md
      - asset-risk.md
      - updating.md
  - Work with few records: [thin-data.md, hedge.md, robust.md]
  - Build your own MDP: [modelling.md, gallery.md, own-models.md, time.md, total-cost.md, warm-starts.md, together.md, storm.md]
  - Hand on or audit a result: [reports.md, diff.md, checks.md, mathematics.md, papers.md]
  - Kinds of model:
      - kinds/replacement.md
      - kinds/renewal.md
      - kinds/imperfect-pm.md
      - kinds/periodic-inspection.md
      - kinds/inspection.md
      - kinds/condition.md
      - kinds/components.md
      - kinds/fleet.md
      - kinds/table.md
  - Reference: [commands.md, python.md, api.md, files.md, tables.md, prepare.md, fits.md, limits.md, risk.md, glossary.md, bibliography.md, CHANGELOG.md]
  - How it works: [engines.md, performance.md, architecture.md]
