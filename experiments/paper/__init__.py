"""The tables and figures of "Bayesian Approach for Radial Kernel Parameter Tuning", reproduced."""
