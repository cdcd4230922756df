channels:
- conda-forge
dependencies:
- python=3.11.7
- pip<=23.2.1
- pip:
  - PyWavelets==1.9.0
  - chardetng-py==0.3.5
  - lazy-loader==0.6
  - mlflow==3.18.2
  - numpy==2.4.6
  - pandas==3.1.2
  - pyarrow==26.0.1
  - pydantic==2.14.4
  - python-calamine==0.11.0
  - safetensors==0.8.0
  - scipy==1.17.1
  - torch==2.13.0
name: mlflow-env
