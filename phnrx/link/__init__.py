"""What happens to the bits: QAM, the OFDM grid, fading, oscillators and simulated frames."""
