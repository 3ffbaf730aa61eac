"""Likelihoods and priors, and the model that a scan's layers make."""
