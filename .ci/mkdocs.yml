site_name: stacproc
docs_dir: ../docs
site_dir: ../build/manual
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # which would be fetched from another host
extra_css: [manual.css]

markdown_extensions:
  - tables
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that GitHub gives, so that links work in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            heading_level: 3
            members_order: source
            inherited_members: true
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - A project at 30 m: projects.md
  - A cube in a notebook: cubes.md
  - Mapping:
      - Profiles: profiles.md
      - Catalogs: catalogs.md
      - Reading: reading.md
      - Jobs: jobs.md
      - Serverless: serverless.md
      - Outputs: outputs.md
      - Upgrading: upgrading.md
  - Using a map:
      - Totals: totals.md
      - Inventory: inventory.md
      - Report: report.md
      - Plot tables and regions: plots.md
      - Validation: validation.md
      - Allometry: allometry.md
      - Export: export.md
      - Sharing: sharing.md
      - Serving: serve.md
  - How it works:
      - Method: method.md
      - CASINO: casino.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Simulation: demo.md
  - Reference:
      - Python: reference.md
      - Glossary: glossary.md
      - Architecture: architecture.md
      - Contributing: contributing.md
