"""The Python fronts: the scikit-learn estimators and the plain functions."""
