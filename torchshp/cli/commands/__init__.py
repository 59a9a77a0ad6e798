"""One module a command, each with `run(options)`. They read their tables before they import torch."""
