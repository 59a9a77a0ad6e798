"""The parts of what is to be fitted: the observations, the layout of θ, and the model's structure."""
