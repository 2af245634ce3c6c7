"""One analysis with no model: of members in files, or in memory."""
