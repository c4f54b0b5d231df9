"""Change factors from a climate run, and their use on return levels."""
