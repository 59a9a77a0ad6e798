"""From a problem to θ, in `fitting.fit`, and from θ to weighted draws, in `draws.draw`."""
