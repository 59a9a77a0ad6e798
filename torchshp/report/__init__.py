"""The report: one HTML page that needs no other file and no network, and reads without its script."""
