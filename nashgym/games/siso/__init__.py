"""The power-allocation game between single-antenna links."""
