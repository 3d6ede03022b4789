"""Fields on any graph, defined by clique potentials over discrete and real nodes."""
