# The checks of `make lint`, with the versions in .venv, so that a commit and CI cannot disagree.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and mypy
        entry: make lint
        language: system
        types_or: [python, pyi, toml]
        pass_filenames: false
