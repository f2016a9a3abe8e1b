"""Power profile estimation: columns of G, statistics, solvers, the link model and events."""
