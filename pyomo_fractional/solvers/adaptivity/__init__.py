"""Choose the nodes or the mesh that meet a tolerance. Private."""
