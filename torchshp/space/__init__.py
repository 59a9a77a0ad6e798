"""The inputs and outputs as the user has them: their labels, their units and their precision."""
