"""From weighted draws to predictive distributions. `posterior.Posterior` is the way in."""
