"""Columns and values that are not what they seem. The table reader and validation both look for them."""
