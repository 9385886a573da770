channels:
- conda-forge
dependencies:
- python=3.11.7
- pip<=23.2.1
- pip:
  - mlflow==3.18.2
  - binshrink_spark==0.1.0+gbd0f1d8e7786
name: mlflow-env
