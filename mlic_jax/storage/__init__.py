"""Files, locks, buckets and the cache."""
