site_name: phnrx
theme: readthedocs
exclude_docs: "*.py"
nav:
  - index.md
  - receivers.md
  - commands.md
  - training.md
  - links.md
  - recordings.md
  - model.md
  - speed.md
  - architecture.md
  - api.md
  - contributing.md
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_", "!^extra_repr$"]
            heading_level: 2
            inherited_members: [forward]
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_if_no_docstring: false
            show_root_toc_entry: false
            show_source: false
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
