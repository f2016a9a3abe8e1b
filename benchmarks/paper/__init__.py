"""The figures of Sasai et al., "Linear Least Squares Estimation of Fiber-Longitudinal Optical Power Profile"."""
