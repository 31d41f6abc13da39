"""Factorisations of sparse square matrices, and the compiled code that uses their factors."""
