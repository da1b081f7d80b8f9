"""The schemes that find the cheapest reliable design, and the check of one."""
