"""From a field to a profile: the normal equations, Gauss-Newton against the split-step, and the model's error."""
