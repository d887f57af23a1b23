"""The user's own real or complex game, given by costs, gradients and convex sets."""
