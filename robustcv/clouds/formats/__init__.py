"""Readers and writers of point cloud files, one format a module."""
