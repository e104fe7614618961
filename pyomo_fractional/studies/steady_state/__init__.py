"""Whether a cycle beats the best steady state: the pi test and multistart. Private."""
