site_name: zocbf_mujoco
site_description: A safety filter for MuJoCo robots
use_directory_urls: false  # so that the built pages also open from a folder
exclude_docs: hooks.py
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - How to:
      - Tune the filter: tuning.md
      - Find margins for model error: calibration.md
      - Use a real robot's logs: logs.md
      - Filter through your own controller: controllers.md
      - Guard a walker: walkers.md
      - Verify a scenario: verification.md
      - Run on a ROS 2 robot: ros.md
  - Reference:
      - Python: api.md
      - Signatures: reference.md
      - Scenarios: scenarios.md
      - Commands: commands.md
      - Files: files.md
      - The rover: rover.md
      - Changelog: CHANGELOG.md
  - Method:
      - Guarantees: guarantees.md
      - The mathematics: method.md
      - Results: results.md
      - Other filters: comparison.md
  - Develop:
      - Architecture: architecture.md
      - Contributing: CONTRIBUTING.md
