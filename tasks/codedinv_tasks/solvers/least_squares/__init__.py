"""Factorisations for pseudoinverses and least squares, of any shape and rank."""
