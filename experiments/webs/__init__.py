"""Seeded random food webs, and verdicts on them from long runs that do not use jaxpp."""
