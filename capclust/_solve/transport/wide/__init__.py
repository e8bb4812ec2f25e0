"""Assignment for many wide points in many clusters, where reading them is what takes time."""
