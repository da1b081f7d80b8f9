"""The probability that one constraint fails: by search and by sampling."""
