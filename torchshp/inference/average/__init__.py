"""How several structures share the weight of one prediction."""
