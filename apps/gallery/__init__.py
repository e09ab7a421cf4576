"""The pictures of docs/gallery.md, from subjects that are rendered here."""
