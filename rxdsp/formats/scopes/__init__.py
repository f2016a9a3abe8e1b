"""The binary files of oscilloscopes, one module per format."""
