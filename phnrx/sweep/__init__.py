"""Monte-Carlo counting, results, plots and TensorBoard."""
