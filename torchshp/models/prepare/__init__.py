"""What is worked out from the runs before a fit: scales, outliers, sites, and the components of a field."""
