"""LDPC codes and their belief-propagation decoder."""
