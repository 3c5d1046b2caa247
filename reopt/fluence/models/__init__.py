"""Other ways to choose a fluence, from the literature. They share the goals, the matrices and the solvers."""
