"""Telling people, through Apprise, what the outbox holds."""
