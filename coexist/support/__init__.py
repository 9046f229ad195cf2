"""What both the experiments and the commands need: workers, safe writing and version numbers."""
