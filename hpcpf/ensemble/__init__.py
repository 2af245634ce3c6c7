"""An ensemble that is spread over ranks, and the ways in which its values move."""
