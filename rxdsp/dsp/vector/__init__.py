"""Many signals at once, one to each vector lane: the FFT, and the kernels around it."""
