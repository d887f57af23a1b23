"""The textbook convex games, in batches with exact responses that are quick enough to train on."""
