"""Nested Laplace approximation: many latent parameters, integrated out for a few outer ones."""
