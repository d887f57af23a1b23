"""The covariance game between links with several antennas."""
