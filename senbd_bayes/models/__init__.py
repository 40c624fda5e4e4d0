"""The model classes, with a file for each kind. The paper's own is in `series.py`."""
