"""Channel models, the catalogue, and users' files."""
