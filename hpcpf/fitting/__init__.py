"""Fitting a model's parameters by the evidence of many filters: PMMH, IF2 and SMC²."""
