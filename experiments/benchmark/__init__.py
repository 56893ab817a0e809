"""rbf_torch against its peers, on the same data in one run: `python -m experiments.benchmark`."""
