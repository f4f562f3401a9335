"""Text files as samples."""
