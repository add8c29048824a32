"""What solutions say: rankings, thresholds, audits and uncertainty."""
