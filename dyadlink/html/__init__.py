"""Reports as single HTML files that load nothing: their parts, their look and their plots."""
