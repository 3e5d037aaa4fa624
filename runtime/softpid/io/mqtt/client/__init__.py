"""Reaching a broker: connections, logins and the embedded broker."""
