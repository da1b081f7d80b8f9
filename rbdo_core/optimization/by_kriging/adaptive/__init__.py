"""Our own scheme for a slow model. docs/own-methods.md explains it."""
