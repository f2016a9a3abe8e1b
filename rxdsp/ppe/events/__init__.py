"""From a profile to spans, losses and amplifiers."""
