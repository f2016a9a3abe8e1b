"""From sums to a profile and its covariance: the solve, refinement and the transceiver's faults."""
