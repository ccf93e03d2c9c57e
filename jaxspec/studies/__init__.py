"""What takes many solves: regions and comparisons."""
