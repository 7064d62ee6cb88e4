"""Entries of the covariances: of the latent signal, and of mixtures of it."""
