"""Readers and writers of image files, one format a module."""
