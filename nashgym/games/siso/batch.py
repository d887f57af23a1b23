"""Moved to game.py."""

from nashgym.games.siso.game import SisoBatch as SisoBatch
