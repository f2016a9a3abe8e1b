"""From the scope's channels to complex fields: lanes, resampling, dispersion and frequency offset."""
