"""What the library has to say of a table or a model, as data, and its words in Python and on the command line."""
