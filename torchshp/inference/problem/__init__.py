"""What is to be fitted. `problem.Problem` holds all of it."""
