"""The loops of likelihoods, priors and image updates."""
