"""Bridges to optional packages, which are imported only here and only when asked for."""
