"""The views of the page that have forms: the routes of each, and what its templates are given."""
