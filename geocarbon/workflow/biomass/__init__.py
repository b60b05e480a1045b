"""`geocarbon biomass`: from the volume of stands to their biomass."""
