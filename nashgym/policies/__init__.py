"""The solvers, and users' policies, as players in the environment."""
