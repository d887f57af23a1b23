"""Moved to game.py."""

from nashgym.games.mimo.game import MimoBatch as MimoBatch
