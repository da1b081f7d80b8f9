"""The moments of a response, and the laws that they determine."""
