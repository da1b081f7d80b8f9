"""What a problem is made of: laws, standard normal space, the counted model."""
