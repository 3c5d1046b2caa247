"""The fluence LP as plain data, and its two solvers."""
