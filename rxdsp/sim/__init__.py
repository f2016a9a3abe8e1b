"""A simulated transmitter, fibre link and receiver front end."""
