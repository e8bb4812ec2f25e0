"""The solver for plans: any cost for a row and a cluster, and several resources to a cluster."""
