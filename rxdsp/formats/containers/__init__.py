"""Files of named arrays: NumPy, MATLAB, HDF5, Zarr and SigMF."""
