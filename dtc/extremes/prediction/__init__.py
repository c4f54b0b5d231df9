"""Return levels at new places."""
