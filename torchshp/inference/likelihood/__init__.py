"""The density of the runs given θ, and the objectives that a fit can maximise."""
