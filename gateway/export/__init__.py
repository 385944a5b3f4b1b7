"""A site's real map, in the forms that people and engineering tools read."""
