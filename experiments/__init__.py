"""Measurements of rbf_torch. Run each from the checkout, as `python -m experiments.<name>`."""
