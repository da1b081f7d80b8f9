"""The variables: their laws, their dependence, and the map to standard normal space."""
