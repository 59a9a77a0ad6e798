"""From the GPyTorch modules of a model to the core, and back."""
