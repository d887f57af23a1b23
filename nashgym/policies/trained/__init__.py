"""Trained policies in plain NumPy: their networks, their checkpoints and the installed ones."""
