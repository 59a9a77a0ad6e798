"""Ways to factorise the correlation matrix. `base.Solver` is their interface."""
