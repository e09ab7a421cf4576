"""Scans to poses: propose, refine, verify, choose."""
