"""Adapters for other libraries. Import the one you need: `torchshp.integrations.botorch` or `.sklearn`."""
