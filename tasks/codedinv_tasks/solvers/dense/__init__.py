"""Factorisations of dense square matrices, and substitution with their factors."""
