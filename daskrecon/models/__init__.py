"""Likelihoods and priors, on arrays with the lanes last."""
