"""From tracks and gridded rain to storm-centred hourly rain."""
