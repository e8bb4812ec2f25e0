"""Plans: runs with several demands, sites, a radius, travel costs or a former clustering."""
