name: cranpos
channels:
  - conda-forge
dependencies:
  - python>=3.11,<3.14
  - ipopt
  - casadi>=3.7
  - filelock>=3.15
  - highspy>=1.8
  - matplotlib>=3.9
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2
  - pydantic>=2.9
  - pyomo>=6.11
  - pyproj>=3.6
  - pyyaml>=6.0
  - rich>=13.7
  - scipy>=1.13
  - shapely>=2.1
  - typer>=0.16
  - pip
  - pip:
      - -e .[simulate]
