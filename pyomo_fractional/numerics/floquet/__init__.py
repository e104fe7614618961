"""Floquet's exponents of linear periodic equations, by Hill's method. Private."""
