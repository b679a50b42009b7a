"""The web page, its JSON API, and the report that shows the same in one file."""
