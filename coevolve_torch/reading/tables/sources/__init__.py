"""Each kind of source as a `Table`: text, spreadsheets, JSON, SQLite, frames and graphs. `loading` tells them apart."""
