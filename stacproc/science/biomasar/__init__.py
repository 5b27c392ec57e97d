"""The BIOMASAR family: CCI Biomass, GlobBiomass and the joint estimator.

"ATBD" is Santoro et al., "CCI Biomass Algorithm Theoretical Basis Document", version 3. "Santoro et
al. 2021" is "The global forest above-ground biomass pool for 2010 estimated from high-resolution
satellite observations".
"""
