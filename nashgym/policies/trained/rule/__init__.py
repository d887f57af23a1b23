"""A learned update rule: a link steps towards its best response, as far as a network says."""
