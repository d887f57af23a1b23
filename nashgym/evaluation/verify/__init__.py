"""Checks on saved results."""
