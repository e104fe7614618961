"""Radau meshes, on which a derivative is a Galerkin matrix. Private."""
