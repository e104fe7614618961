"""The transformations 'fractional.fourier' and 'fractional.radau'. Private."""
