"""Speed, as ratios to peers in the same run at the same accuracy."""
