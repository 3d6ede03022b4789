"""Where values are: reference systems, curvilinear nodes, labelled arrays, and the reconciler."""
