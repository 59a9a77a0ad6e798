"""Batched linear algebra, optimisers and samplers. Nothing here knows any statistics."""
