site_name: uqdesign
use_directory_urls: false
theme:
  name: readthedocs
  # It would be fetched from another host.
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            inherited_members: true
            members: false
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options:
              # A dataclass inherits fields that no reader of the source can see in its signature.
              # The tests hold each docstring to the real one.
              warn_unknown_params: false
              warn_missing_types: false
nav:
  - index.md
  - tutorial.md
  - Guides:
      - guides/probabilities.md
      - guides/rare-failures.md
      - guides/tolerances.md
      - guides/fixed-setpoints.md
      - guides/plant-data.md
      - guides/few-data.md
      - guides/hourly.md
      - guides/stages.md
      - guides/superstructures.md
      - guides/simulators.md
      - guides/idaes.md
      - guides/report.md
      - guides/cluster.md
  - Topics:
      - rules.md
      - surrogates.md
      - models.md
      - long-work.md
      - saving.md
      - method.md
      - paper.md
      - performance.md
  - Look it up:
      - api.md
      - reference.md
      - development.md
