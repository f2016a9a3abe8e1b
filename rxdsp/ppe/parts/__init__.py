"""One module for each kind of link part: its model, how it is found, and its figures with their errors."""
