"""Design tables, return-level maps and the rarity of an observed depth."""
