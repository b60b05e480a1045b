# For conda users, from this folder: conda env create -f environment.yml
name: geocarbon
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:
      - .
