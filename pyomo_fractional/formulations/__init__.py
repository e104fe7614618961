"""An operator as equalities between lists of variables. It knows nothing of sets. Private."""
