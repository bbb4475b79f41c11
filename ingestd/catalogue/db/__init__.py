"""The database itself: connections, tables, migrations and bulk writes."""
