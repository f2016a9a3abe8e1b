"""From the link's parts to the field and the columns of G: the fast kernels."""
