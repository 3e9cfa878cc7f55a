"""What runs around any method: quality control, means over an interval, and the scan over windows."""
