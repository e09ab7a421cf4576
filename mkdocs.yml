site_name: robustcv
site_description: Photo stitching, scan registration and odometry with nothing to tune
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another site
hooks: [apps/site.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warnings: false }
            heading_level: 3
            show_root_heading: true
            show_source: false
markdown_extensions:
  - toc:
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - gallery.md
  - Photos: [stitching.md, cameras.md, geometry.md]
  - Scans: [registration.md, confidence.md, robotics.md, views.md]
  - Fitting: [solver.md, scale.md, matrices.md]
  - Look-up: [formats.md, limits.md, switching.md, api.md, reference.md]
  - Evidence: [benchmarks.md, papers.md]
  - The project: [architecture.md, CONTRIBUTING.md, CHANGELOG.md]
