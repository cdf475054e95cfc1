# Conda gives only what pip cannot. pyproject.toml states everything else.
name: cranpos
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14
  - ipopt
  - pip
  - pip:
      - -e .
