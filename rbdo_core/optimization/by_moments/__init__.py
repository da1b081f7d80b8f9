"""Schemes that judge reliability by a law fitted to each constraint's moments."""
