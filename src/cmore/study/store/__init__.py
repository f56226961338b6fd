"""The study's SQLite file: its schema, its transactions and its rows."""
