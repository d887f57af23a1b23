"""Rollouts, metrics, reports and plots."""
