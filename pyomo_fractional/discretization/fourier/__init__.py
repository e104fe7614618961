"""Fourier nodes, on which an operator is a circulant matrix. Private."""
