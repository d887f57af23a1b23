"""One batched core, and thin adapters for PettingZoo and Gymnasium."""
