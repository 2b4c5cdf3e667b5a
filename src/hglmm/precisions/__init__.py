"""Patterns as sparse precisions: the effects at a pattern's points are T·u, with u ~ N(0, Q⁻¹)."""
