"""What everything else leans on, and knows nothing of clustering."""
